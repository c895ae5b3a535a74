/* The column step for a stack of buses: v = g - W C' (C W C')^-1 (C g - rhs).
 *
 * C is block diagonal, one block per bus. C W C' is factored as L D L' within its skyline: row i of L is
 * stored from its first non-zero up to the diagonal, where 1 / D is kept.
 *
 * One bus's solve is a chain of dependent operations, which leaves the processor mostly idle. So buses whose
 * blocks have the same pattern form teams, with their numbers interleaved, and are solved side by side. Each
 * lane does exactly the arithmetic that its bus would do alone.
 *
 * This is plain C loaded with ctypes, so building it needs no Python headers. See column.py.
 */
#include <stdint.h>
#include <string.h>

#define LANES 4
#define EACH_LANE for (int l = 0; l < lanes; l++)
#define AT(array, i) (array)[lanes * (i) + l]
#define INLINE static inline __attribute__((always_inline))

typedef struct {
    int64_t lanes; /* LANES or 1 */
    int64_t rows, entries;
    const int32_t *indptr, *indices; /* the pattern of C, in CSR form */
    const int32_t *skyline;          /* rows + 1: where each row of the factor starts */
    const double *values;
    double *factor;
    int64_t first_row[LANES], first_entry[LANES]; /* each bus's place in the stacked vectors */
    int64_t bus[LANES];
} Team;

/* The first column of row i of the factor. */
INLINE int64_t start_of(const Team *t, int64_t i) { return i + 1 - (t->skyline[i + 1] - t->skyline[i]); }

/* Returns the first lane whose C W C' is not positive definite, or -1. */
INLINE int factor_team(const Team *t, const int lanes, const double *weights, double *restrict weighted) {
    const int32_t *indptr = t->indptr, *indices = t->indices;
    double sum[LANES] = {0};
    memset(weighted, 0, sizeof(double) * lanes * t->entries);
    for (int64_t i = 0; i < t->rows; i++) {
        const int64_t first = start_of(t, i);
        double *row = t->factor + lanes * (t->skyline[i] - first); /* AT(row, j) is L(i, j) */

        for (int32_t k = indptr[i]; k < indptr[i + 1]; k++)
            EACH_LANE AT(weighted, indices[k]) = AT(t->values, k) * weights[t->first_entry[l] + indices[k]];
        for (int64_t j = first; j <= i; j++) { /* the entry of C W C', which becomes L(i, j) D(j) */
            EACH_LANE sum[l] = 0;
            for (int32_t k = indptr[j]; k < indptr[j + 1]; k++)
                EACH_LANE sum[l] += AT(t->values, k) * AT(weighted, indices[k]);
            const int64_t start = start_of(t, j);
            for (int64_t k = start > first ? start : first; k < j && j < i; k++)
                EACH_LANE sum[l] -= AT(row, k) * AT(t->factor, t->skyline[j] - start + k);
            EACH_LANE AT(row, j) = sum[l];
        }
        for (int32_t k = indptr[i]; k < indptr[i + 1]; k++) EACH_LANE AT(weighted, indices[k]) = 0;

        for (int64_t j = first; j < i; j++) EACH_LANE {
            double scaled = AT(row, j);
            AT(row, j) = scaled * AT(t->factor, t->skyline[j + 1] - 1);
            sum[l] -= scaled * AT(row, j);
        }
        EACH_LANE {
            if (!(sum[l] > 0)) return l;
            AT(row, i) = 1 / sum[l];
        }
    }
    return -1;
}

INLINE void project_team(const Team *t, const Team *next, const int lanes, const double *weights, const double *rhs,
                         const double *target, double *restrict out, double *restrict scratch, const uint8_t *awake) {
    const int32_t *indptr = t->indptr, *indices = t->indices, *skyline = t->skyline;
    const double *values = t->values, *factor = t->factor;
    double *x = scratch, *g = x + lanes * t->rows, *back = g + lanes * t->entries, sum[LANES];
    for (int64_t e = 0; e < t->entries; e++) EACH_LANE AT(g, e) = target[t->first_entry[l] + e];
    memset(back, 0, sizeof(double) * lanes * t->entries);

    for (int64_t i = 0; i < t->rows; i++) { /* x = L^-1 (C g - rhs) */
        EACH_LANE sum[l] = -rhs[t->first_row[l] + i];
        if (lanes > 1 && next->lanes > 1) { /* a team's vectors lie scattered, so fetch the next one's meanwhile */
            int64_t lane = i % LANES, e = next->first_entry[lane] + 8 * (i / LANES);
            __builtin_prefetch(target + e), __builtin_prefetch(weights + e), __builtin_prefetch(out + e);
            __builtin_prefetch(rhs + next->first_row[lane] + 8 * (i / LANES));
        }
        for (int32_t k = indptr[i]; k < indptr[i + 1]; k++) EACH_LANE sum[l] += AT(values, k) * AT(g, indices[k]);
        for (int64_t k = skyline[i], j = start_of(t, i); j < i; k++, j++) EACH_LANE sum[l] -= AT(factor, k) * AT(x, j);
        EACH_LANE AT(x, i) = sum[l];
    }
    for (int64_t i = 0; i < t->rows; i++) EACH_LANE AT(x, i) *= AT(factor, skyline[i + 1] - 1);
    for (int64_t i = t->rows - 1; i >= 0; i--) { /* x = L'^-1 x, and back = C' x */
        EACH_LANE sum[l] = AT(x, i);
        for (int64_t k = skyline[i + 1] - 2, j = i - 1; k >= skyline[i]; k--, j--)
            EACH_LANE AT(x, j) -= AT(factor, k) * sum[l];
        for (int32_t k = indptr[i]; k < indptr[i + 1]; k++) EACH_LANE AT(back, indices[k]) += AT(values, k) * sum[l];
    }
    EACH_LANE for (int64_t e = 0; awake[t->bus[l]] && e < t->entries; e++) {
        out[t->first_entry[l] + e] = AT(g, e) - weights[t->first_entry[l] + e] * AT(back, e);
    }
}

/* Returns LANES * team + lane for the first bus that cannot be factored, or -1. */
int64_t slsdist_factor(const Team *teams, const int64_t *chosen, int64_t count, const double *weights,
                       double *scratch) {
    for (int64_t k = 0; k < count; k++) {
        const Team *t = teams + chosen[k];
        int lane = t->lanes == 1 ? factor_team(t, 1, weights, scratch) : factor_team(t, LANES, weights, scratch);
        if (lane >= 0) return LANES * chosen[k] + lane;
    }
    return -1;
}

static int any_awake(const Team *t, const uint8_t *awake) {
    for (int l = 0; l < t->lanes; l++)
        if (awake[t->bus[l]]) return 1;
    return 0;
}

/* A bus that is not awake keeps its part of `out`. */
void slsdist_project(const Team *teams, int64_t count, const double *weights, const double *rhs,
                     const double *target, double *out, const uint8_t *awake, double *scratch) {
    for (const Team *t = teams; t < teams + count; t++) {
        if (!any_awake(t, awake)) continue;
        if (t->lanes == 1)
            project_team(t, t, 1, weights, rhs, target, out, scratch, awake);
        else
            project_team(t, t + (t + 1 < teams + count), LANES, weights, rhs, target, out, scratch, awake);
    }
}

/* g = (1 - a) g + a v + share correction[index], and each bus's drift grows by its largest change. */
void slsdist_relax(int64_t buses, double a, const int64_t *bounds, double *restrict g, const double *v,
                   const double *share, const double *correction, const int32_t *index, double *restrict drift) {
    for (int64_t bus = 0; bus < buses; bus++) {
        double largest = 0;
        for (int64_t e = bounds[bus]; e < bounds[bus + 1]; e++) {
            double moved = (1 - a) * g[e] + a * v[e] + share[e] * correction[index[e]];
            double change = __builtin_fabs(moved - g[e]);
            largest = largest > change ? largest : change;
            g[e] = moved;
        }
        drift[bus] += largest;
    }
}
