/* What a response may do at each step, if it is to stay in its patch.
 *
 * Locality says that the ring around the patch stays at rest. Working back from the end of the horizon, that ties some
 * inputs to the states, and some states to the others. Gaussian elimination with complete pivoting finds which. Those
 * that are left are *kept* as variables, so each is a signal of the plant, and the matrices stay sparse.
 *
 * A patch has n states and m inputs. Its *variables* are in the order [x; u], and its *signals* in the order [u; x].
 */
#include "internal.h"

#pragma GCC visibility push(hidden)

/* In natural units. dynamics: (n, width). ring: (rows, width), each of length 1. */
typedef struct {
    int64_t n, m, width, rows, first_own, end_own;
    double *dynamics, *ring;
} Patch;

/* One step of the horizon. tied: (width, width), each variable in terms of those that are `kept`.
 * moves: (width, width), each of the signals [u; the next x] in the same terms. */
typedef struct {
    double *tied, *moves;
    bool *kept;
    int64_t forbidden; /* the number of states that are not kept */
} Step;

/* Memory for one patch, which is freed all at once. Each block starts with a pointer to the one before. */
typedef struct {
    void **last;
    bool failed;
} Pool;

/* The steps from the end backwards. steps[0] is the one beyond the horizon, and the last stands for all before it. */
typedef struct {
    Step *steps;
    int64_t last, horizon;
} Horizon;

INLINE const Step *step_at(Horizon h, int64_t k) { return h.steps + (h.horizon - k < h.last ? h.horizon - k : h.last); }

INLINE bool is_own(const Patch *p, int64_t variable) { return variable >= p->first_own && variable < p->end_own; }
INLINE int64_t variable_of(const Patch *p, int64_t signal) { return signal < p->m ? p->n + signal : signal - p->m; }

INLINE void add_row(double *restrict row, double multiple, const double *restrict other, int64_t width) {
    if (multiple != 0)
        EACH(j, width) row[j] += multiple * other[j];
}

void *zeros(Pool *pool, int64_t count, int64_t size);
void empty(Pool *pool);
void drop_rounding(double *values, int64_t count);

/* From the user's units. */
Patch natural_patch(PatchShape shape, const double *dynamics, const double *ring, const double *units, Pool *pool);

/* silent: (horizon, width) or null, the variables that must be zero. False if the bus's own states have no such
 * response, or if the pool has failed. */
bool find_steps(const Patch *p, Horizon *h, bool ends_at_rest, const uint8_t *silent, Pool *pool);

#pragma GCC visibility pop
