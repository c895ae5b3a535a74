/* The column step for a stack of buses: v = g - W C' (C W C')^-1 (C g - rhs).
 *
 * C is block diagonal, one block per bus. C W C' is factored as L D L' within its skyline: row i of L is
 * stored from its first non-zero up to the diagonal, where 1 / D is kept.
 *
 * One bus's solve is a chain of dependent operations, which leaves the processor mostly idle. So buses of a like
 * size form teams, whose factors are padded with zeros to one skyline, interleaved, and solved side by side.
 * Taking zero away changes no number, so each lane gets exactly what its bus would get alone.
 *
 * This is plain C loaded with ctypes, so building it needs no Python headers. See projectors.py.
 */
#include <stdint.h>
#include <string.h>

#define LANES 4
#define EACH_LANE for (int l = 0; l < lanes; l++)
#define AT(array, i) (array)[lanes * (i) + l]
#define INLINE static inline __attribute__((always_inline))

typedef struct {
    int64_t lanes;          /* LANES or 1 */
    int64_t rows;           /* the most that one of its buses has */
    const int32_t *skyline; /* rows + 1: where each row of the factor starts */
    double *factor;
    int64_t bus[LANES];
} Team;

typedef struct {
    int64_t teams, buses;
    const Team *team;
    const int64_t *rows, *entries;   /* where each bus starts in the stacked vectors */
    const int32_t *indptr, *indices; /* C, in CSR form */
    const double *values;
    const int32_t *reach; /* for each row of C W C', the distance from the diagonal to its first non-zero */
    const double *weights, *rhs;
    double *g, *v;
    const uint8_t *awake;
    double *drift;
    const double *share, *correction;
    const int32_t *index;
    double *scratch;
} Stack;

/* Returns whether the C W C' of the team's l-th bus is positive definite. */
int64_t slsdist_factor(const Stack *s, int64_t team, int64_t l) {
    const Team *t = s->team + team;
    const int64_t lanes = t->lanes, bus = t->bus[l], top = s->rows[bus];
    const int32_t *indptr = s->indptr + top, *reach = s->reach + top, *indices = s->indices;
    const int64_t first_entry = s->entries[bus];
    double *weighted = s->scratch;
    memset(weighted, 0, sizeof(double) * (s->entries[bus + 1] - first_entry));
    for (int64_t i = 0; i < s->rows[bus + 1] - top; i++) {
        const int64_t first = i - reach[i], row = t->skyline[i + 1] - 1 - i; /* L(i, j) is at row + j */
        double sum = 0;
        for (int32_t k = indptr[i]; k < indptr[i + 1]; k++)
            weighted[indices[k] - first_entry] = s->values[k] * s->weights[indices[k]];
        for (int64_t j = first; j <= i; j++) { /* the entry of C W C', which becomes L(i, j) D(j) */
            const int64_t start = j - reach[j], other = t->skyline[j + 1] - 1 - j;
            sum = 0;
            for (int32_t k = indptr[j]; k < indptr[j + 1]; k++) sum += s->values[k] * weighted[indices[k] - first_entry];
            for (int64_t k = start > first ? start : first; k < j && j < i; k++)
                sum -= AT(t->factor, row + k) * AT(t->factor, other + k);
            AT(t->factor, row + j) = sum;
        }
        for (int32_t k = indptr[i]; k < indptr[i + 1]; k++) weighted[indices[k] - first_entry] = 0;

        for (int64_t j = first; j < i; j++) {
            const double scaled = AT(t->factor, row + j);
            AT(t->factor, row + j) = scaled * AT(t->factor, t->skyline[j + 1] - 1);
            sum -= scaled * AT(t->factor, row + j);
        }
        if (!(sum > 0)) return 0;
        AT(t->factor, row + i) = 1 / sum;
    }
    return 1;
}

/* x = (L D L')^-1 x, in every lane */
INLINE void solve(const Team *t, const int lanes, double *restrict x) {
    const int32_t *skyline = t->skyline;
    const double *restrict factor = t->factor;
    double sum[LANES];
    for (int64_t i = 0; i < t->rows; i++) {
        EACH_LANE sum[l] = AT(x, i);
        for (int64_t k = skyline[i], j = i + 1 - (skyline[i + 1] - k); j < i; k++, j++)
            EACH_LANE sum[l] -= AT(factor, k) * AT(x, j);
        EACH_LANE AT(x, i) = sum[l];
    }
    for (int64_t i = 0; i < t->rows; i++) EACH_LANE AT(x, i) *= AT(factor, skyline[i + 1] - 1);
    for (int64_t i = t->rows - 1; i >= 0; i--) {
        EACH_LANE sum[l] = AT(x, i);
        for (int64_t k = skyline[i + 1] - 2, j = i - 1; k >= skyline[i]; k--, j--)
            EACH_LANE AT(x, j) -= AT(factor, k) * sum[l];
    }
}

INLINE void project_team(const Stack *s, const Team *t, const int lanes) {
    const int32_t *restrict indptr = s->indptr, *restrict indices = s->indices;
    const double *restrict values = s->values, *restrict g = s->g;
    double *restrict x = s->scratch, *restrict v = s->v;
    memset(x, 0, sizeof(double) * lanes * t->rows);
    EACH_LANE if (s->awake[t->bus[l]]) { /* x = C g - rhs */
        for (int64_t top = s->rows[t->bus[l]], i = top; i < s->rows[t->bus[l] + 1]; i++) {
            double sum = -s->rhs[i];
            for (int32_t k = indptr[i]; k < indptr[i + 1]; k++) sum += values[k] * g[indices[k]];
            AT(x, i - top) = sum;
        }
    }
    solve(t, lanes, x);
    EACH_LANE if (s->awake[t->bus[l]]) { /* v = g - W C' x */
        const int64_t first = s->entries[t->bus[l]], end = s->entries[t->bus[l] + 1];
        memset(v + first, 0, sizeof(double) * (end - first));
        for (int64_t top = s->rows[t->bus[l]], i = top; i < s->rows[t->bus[l] + 1]; i++)
            for (int32_t k = indptr[i]; k < indptr[i + 1]; k++) v[indices[k]] += values[k] * AT(x, i - top);
        for (int64_t e = first; e < end; e++) v[e] = g[e] - s->weights[e] * v[e];
    }
}

/* A bus that is not awake keeps its v. */
void slsdist_project(const Stack *s) {
    for (const Team *t = s->team; t < s->team + s->teams; t++) {
        int awake = 0;
        for (int l = 0; l < t->lanes; l++) awake |= s->awake[t->bus[l]];
        if (awake && t->lanes == 1) project_team(s, t, 1);
        if (awake && t->lanes == LANES) project_team(s, t, LANES);
    }
}

/* g = (1 - a) g + a v + share correction[index], and each bus's drift grows by its largest change. */
void slsdist_relax(const Stack *s, double a) {
    double *restrict g = s->g;
    for (int64_t bus = 0; bus < s->buses; bus++) {
        double largest = 0;
        for (int64_t e = s->entries[bus], end = s->entries[bus + 1]; e < end; e++) {
            const double moved = (1 - a) * g[e] + a * s->v[e] + s->share[e] * s->correction[s->index[e]];
            const double change = __builtin_fabs(moved - g[e]);
            largest = largest > change ? largest : change;
            g[e] = moved;
        }
        s->drift[bus] += largest;
    }
}
