/* The column step for a stack of buses: v = g - W C' (C W C')^-1 (C g - rhs).
 *
 * C is block diagonal, one block per bus, in CSR form. C W C' is factored as L D L' within its skyline:
 * row i of L is stored from its first non-zero up to the diagonal, where 1 / D is kept. Each bus is worked
 * through from start to end while its data is in the cache, and its arithmetic is the same in any stack.
 *
 * This is plain C loaded with ctypes, so building it needs no Python headers. See projection.py.
 */
#include <stdint.h>

typedef struct {
    int64_t buses;
    const int64_t *first_row;   /* buses + 1 */
    const int64_t *first_entry; /* buses + 1 */
    const int32_t *indptr, *indices;
    const double *values;
    const int64_t *skyline; /* rows + 1: where each row of the factor starts */
    double *factor;
    double *scratch; /* as long as any bus's rows or entries, and zero between calls */
} Stack;

/* Returns 0 if the bus's C W C' is not positive definite. */
static int factor_bus(const Stack *s, int64_t bus, const double *weights) {
    double *weighted = s->scratch - s->first_entry[bus];
    for (int64_t i = s->first_row[bus]; i < s->first_row[bus + 1]; i++) {
        double *row = s->factor + s->skyline[i + 1] - 1 - i; /* row[j] is L(i, j) */
        int64_t first = i + 1 - (s->skyline[i + 1] - s->skyline[i]);

        for (int32_t k = s->indptr[i]; k < s->indptr[i + 1]; k++)
            weighted[s->indices[k]] = s->values[k] * weights[s->indices[k]];
        for (int64_t j = first; j <= i; j++) {
            double sum = 0;
            for (int32_t k = s->indptr[j]; k < s->indptr[j + 1]; k++) sum += s->values[k] * weighted[s->indices[k]];
            row[j] = sum;
        }
        for (int32_t k = s->indptr[i]; k < s->indptr[i + 1]; k++) weighted[s->indices[k]] = 0;

        for (int64_t j = first; j < i; j++) { /* row[j] becomes L(i, j) D(j) */
            const double *other = s->factor + s->skyline[j + 1] - 1 - j;
            int64_t start = j + 1 - (s->skyline[j + 1] - s->skyline[j]);
            double sum = row[j];
            for (int64_t k = start > first ? start : first; k < j; k++) sum -= row[k] * other[k];
            row[j] = sum;
        }
        double pivot = row[i];
        for (int64_t j = first; j < i; j++) {
            double scaled = row[j];
            row[j] = scaled * s->factor[s->skyline[j + 1] - 1];
            pivot -= scaled * row[j];
        }
        if (!(pivot > 0)) return 0;
        row[i] = 1 / pivot;
    }
    return 1;
}

/* Returns the first of the chosen buses that cannot be factored, or -1. */
int64_t slsdist_factor(const Stack *s, const int64_t *chosen, int64_t count, const double *weights) {
    for (int64_t k = 0; k < count; k++)
        if (!factor_bus(s, chosen[k], weights)) return chosen[k];
    return -1;
}

void slsdist_project(const Stack *s, const double *weights, const double *rhs, const double *restrict target,
                     double *restrict out) {
    const int32_t *indptr = s->indptr, *indices = s->indices;
    const double *values = s->values;
    const int64_t *skyline = s->skyline;
    for (int64_t bus = 0; bus < s->buses; bus++) {
        int64_t top = s->first_row[bus], end = s->first_row[bus + 1];
        double *restrict x = s->scratch - top;

        for (int64_t i = top; i < end; i++) { /* x = L^-1 (C g - rhs) */
            double sum = -rhs[i];
            for (int32_t k = indptr[i]; k < indptr[i + 1]; k++) sum += values[k] * target[indices[k]];
            const double *row = s->factor + skyline[i + 1] - 1 - i;
            for (int64_t j = i + 1 - (skyline[i + 1] - skyline[i]); j < i; j++) sum -= row[j] * x[j];
            x[i] = sum;
        }
        for (int64_t i = top; i < end; i++) x[i] *= s->factor[skyline[i + 1] - 1];
        for (int64_t e = s->first_entry[bus]; e < s->first_entry[bus + 1]; e++) out[e] = 0;
        for (int64_t i = end - 1; i >= top; i--) { /* x = L'^-1 x, and out = C' x */
            double multiplier = x[i];
            const double *row = s->factor + skyline[i + 1] - 1 - i;
            for (int64_t j = i - 1; j > i - (skyline[i + 1] - skyline[i]); j--) x[j] -= row[j] * multiplier;
            for (int32_t k = indptr[i]; k < indptr[i + 1]; k++) out[indices[k]] += values[k] * multiplier;
            x[i] = 0;
        }
        for (int64_t e = s->first_entry[bus]; e < s->first_entry[bus + 1]; e++) out[e] = target[e] - weights[e] * out[e];
    }
}

void slsdist_relax(int64_t count, double a, double *restrict g, const double *v, const double *share,
                   const double *pull) {
    for (int64_t e = 0; e < count; e++) g[e] = (1 - a) * g[e] + a * v[e] + share[e] * pull[e];
}
