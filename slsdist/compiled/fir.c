/* Minimises the sum of x'Qx + u'Ru over the responses that stay in a patch and end within a horizon, by a Riccati
 * recursion over the variables that are kept. All matrices are (width, width), and mostly zero. */
#include "patch.h"

#define ROUNDING 1e-15 /* of a curvature: what may be left of it as a pivot */

/* out = moves' X */
static void pull_back(const Patch *p, const Step *step, const double *X, double *out) {
    const int64_t width = p->width;
    memset(out, 0, sizeof(double) * width * width);
    EACH(i, width)
        EACH(j, width) add_row(out + j * width, step->moves[i * width + j], X + i * width, width);
}

static void transpose(double *X, int64_t width) {
    EACH(i, width)
        EACH(j, i) {
            const double upper = X[j * width + i];
            X[j * width + i] = X[i * width + j];
            X[i * width + j] = upper;
        }
}

/* In place, by Gauss-Jordan. The states' block becomes their cost-to-go, and a free input's row minus its gain. */
static void eliminate_inputs(const Patch *p, const Step *step, double *H, double *diagonal) {
    const int64_t width = p->width;
    EACH(j, width) diagonal[j] = H[j * (width + 1)];
    RANGE(j, p->n, width) {
        if (!step->kept[j]) continue;
        double *row = H + j * width;
        const double pivot = most(row[j], ROUNDING * diagonal[j]);
        EACH(i, width) row[i] /= pivot;
        EACH(i, width)
            if (i != j) add_row(H + i * width, -H[i * width + j], row, width);
    }
}

/* gains: (horizon, m, n). `weight` is on the signals [u; the next x], and at first has R and Q. */
static void find_gains(const Patch *p, Horizon h, const double *weight, double *gains, Pool *pool) {
    const int64_t width = p->width;
    double *W = zeros(pool, width * width, sizeof(double));
    double *half = zeros(pool, width * width, sizeof(double));
    double *H = zeros(pool, width * width, sizeof(double));
    if (pool->failed) return;
    for (int64_t k = h.horizon - 1; k >= 0; k--) {
        memcpy(W, weight, sizeof(double) * width * width);
        EACH(i, p->n)
            EACH(j, p->n) W[(p->m + i) * width + p->m + j] += (H[i * width + j] + H[j * width + i]) / 2;
        pull_back(p, step_at(h, k), W, half);
        transpose(half, width);
        pull_back(p, step_at(h, k), half, H);
        eliminate_inputs(p, step_at(h, k), H, half);
        EACH(i, p->m)
            EACH(j, p->n) gains[(k * p->m + i) * p->n + j] = -H[(p->n + i) * width + j];
    }
}

/* out += A X, for an X of so many columns */
static void add_product(double *out, const double *A, int64_t rows, int64_t inner, int64_t stride, const double *X,
                        int64_t columns) {
    EACH(i, rows)
        EACH(j, inner) add_row(out + i * columns, A[i * stride + j], X + j * columns, columns);
}

static void simulate(const Patch *p, Horizon h, const double *gains, double *response, double *signals) {
    const int64_t own = p->end_own - p->first_own;
    EACH(i, own) response[(p->first_own + i) * own + i] = 1;
    EACH(k, h.horizon) {
        double *x = response + k * p->width * own;
        double *u = x + p->n * own;
        add_product(u, gains + k * p->m * p->n, p->m, p->n, p->n, x, own);
        memset(signals, 0, sizeof(double) * p->width * own);
        add_product(signals, step_at(h, k)->moves, p->width, p->width, p->width, x, own);
        memcpy(u, signals, sizeof(double) * p->m * own);
        if (k + 1 < h.horizon) memcpy(x + p->width * own, signals + p->m * own, sizeof(double) * p->n * own);
    }
}

/* The largest column sum of what the response leaves unmet: on the patch, on the ring, and after its last step. */
static double residual_of(const Patch *p, int64_t horizon, const double *response, Pool *pool) {
    const int64_t own = p->end_own - p->first_own;
    const int64_t rows = p->n + p->rows;
    double *unmet = zeros(pool, rows * own, sizeof(double));
    double *sums = zeros(pool, own, sizeof(double));
    double largest = 0;
    if (pool->failed) return 0;
    EACH(k, horizon) {
        const double *x = response + k * p->width * own;
        EACH(i, rows * own) unmet[i] = i < p->n * own && k + 1 < horizon ? -x[p->width * own + i] : 0;
        add_product(unmet, p->dynamics, p->n, p->width, p->width, x, own);
        add_product(unmet + p->n * own, p->ring, p->rows, p->width, p->width, x, own);
        EACH(i, rows)
            EACH(j, own) sums[j] += fabs(unmet[i * own + j]);
    }
    EACH(j, own) largest = larger(largest, sums[j]);
    return largest;
}

double slsdist_fir_column(const PatchShape *shape, const double *dynamics, const double *ring, const double *units,
                          const double *Q, const double *R, int64_t horizon, const uint8_t *silent, double *response) {
    Pool pool = {0};
    const Patch p = natural_patch(*shape, dynamics, ring, units, &pool);
    const int64_t own = p.end_own - p.first_own;
    double *weight = zeros(&pool, p.width * p.width, sizeof(double));
    double *gains = zeros(&pool, horizon * p.m * p.n, sizeof(double));
    double *signals = zeros(&pool, p.width * own, sizeof(double));
    double residual = INFINITY;
    Horizon h = {.horizon = horizon};
    if (find_steps(&p, &h, true, silent, &pool)) {
        EACH(i, p.m)
            EACH(j, p.m) weight[i * p.width + j] = R[i * p.m + j] * units[p.n + i] * units[p.n + j];
        EACH(i, p.n)
            EACH(j, p.n) weight[(p.m + i) * p.width + p.m + j] = Q[i * p.n + j] * units[i] * units[j];
        find_gains(&p, h, weight, gains, &pool);
        simulate(&p, h, gains, response, signals);
        drop_rounding(response, horizon * p.width * own);
        if (silent)
            EACH(i, horizon * p.width)
                if (silent[i])
                    EACH(j, own) response[i * own + j] = 0;
        residual = residual_of(&p, horizon, response, &pool);
        EACH(k, horizon)
            EACH(i, p.width)
                EACH(j, own) response[(k * p.width + i) * own + j] *= units[i] / units[p.first_own + j];
    }
    empty(&pool);
    return pool.failed ? -1 : residual;
}
