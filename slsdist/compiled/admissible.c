/* The responses that stay in a patch, as the stages of a sweep; see sweeps.py.
 *
 * Locality says that the ring around the patch stays at rest. Working back from the end of the horizon, that ties some
 * inputs to the states, and some states to the others. Gaussian elimination with complete pivoting finds which. Those
 * that are left are the sweep's variables, so each is an entry of the plan, and the matrices stay sparse.
 *
 * A patch has n states and m inputs. Its *variables* are in the order [x; u], and its *signals* in the order [u; x].
 */
#include <stdlib.h>

#include "internal.h"

#define RANK_TOLERANCE 1e-9 /* as in slsdist/synthesis/fir.py, by which "auto" judges whether responses exist */
#define ADMITTED 1e-6       /* how much of a condition may fall on the bus's own states */
#define ROUNDING 1e-13      /* of the largest entry */
#define NEVER INT32_MAX
#define NO_SIGNAL -1

/* In natural units. dynamics: (n, width). ring: (rows, width), each of length 1. by_hops: the signals, nearest first. */
typedef struct {
    int64_t n, m, width, rows, first_own, end_own;
    double *dynamics, *ring;
    int64_t *by_hops;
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

static void *zeros(Pool *pool, int64_t count, int64_t size) {
    void **block = calloc(1, sizeof(void *) + count * size);
    if (!block) {
        pool->failed = true;
        return NULL;
    }
    *block = pool->last;
    pool->last = block;
    return block + 1;
}

static void empty(Pool *pool) {
    while (pool->last) {
        void **before = *pool->last;
        free(pool->last);
        pool->last = before;
    }
}

static bool is_own(const Patch *p, int64_t variable) { return variable >= p->first_own && variable < p->end_own; }
static int64_t variable_of(const Patch *p, int64_t signal) { return signal < p->m ? p->n + signal : signal - p->m; }

static void add_row(double *restrict row, double multiple, const double *restrict other, int64_t width) {
    if (multiple != 0) EACH(j, width) row[j] += multiple * other[j];
}

static void drop_rounding(double *values, int64_t count) {
    int64_t largest = 0;
    EACH(i, count) largest = raised(largest, values[i]);
    EACH(i, count) if (fabs(values[i]) < ROUNDING * of_magnitude(largest)) values[i] = 0;
}

/* ---- Backwards: what is admissible at each step ---- */

/* Gauss-Jordan elimination on the rows from `done` on, with pivots among the variables from `first` to `end` but never
 * the bus's own states. It notes each row's pivot, and returns how many rows have one. */
static int64_t eliminate(const Patch *p, double *rows, int64_t count, int64_t done, int64_t first, int64_t end, int64_t *pivots) {
    const int64_t width = p->width;
    double tolerance = 0;
    for (; done < count; done++) {
        double largest = 0;
        int64_t row = done;
        RANGE(i, done, count) RANGE(j, first, end) {
            if (!(fabs(rows[i * width + j]) > largest) || is_own(p, j)) continue;
            largest = fabs(rows[i * width + j]);
            row = i;
            pivots[done] = j;
        }
        if (!tolerance) tolerance = RANK_TOLERANCE * most(1, largest);
        if (largest <= tolerance) break;
        double *pivot_row = rows + done * width;
        const double pivot = rows[row * width + pivots[done]];
        EACH(j, width) {
            const double value = rows[row * width + j];
            rows[row * width + j] = pivot_row[j];
            pivot_row[j] = value / pivot;
        }
        EACH(i, count) if (i != done) add_row(rows + i * width, -rows[i * width + pivots[done]], pivot_row, width);
    }
    RANGE(i, done, count) RANGE(j, first, end) if (!is_own(p, j)) rows[i * width + j] = 0;
    return done;
}

/* The ring stays at rest, and the next state obeys the ties of the `later` step. */
static void write_conditions(const Patch *p, const Step *later, double *rows) {
    double *row = rows + p->rows * p->width;
    memcpy(rows, p->ring, sizeof(double) * p->rows * p->width);
    EACH(i, p->n) {
        if (later->kept[i]) continue;
        add_row(row, 1, p->dynamics + i * p->width, p->width);
        EACH(j, p->n) add_row(row, -later->tied[i * p->width + j], p->dynamics + j * p->width, p->width);
        row += p->width;
    }
}

/* A next state that is tied follows from the others, and not from the dynamics, so that a zero is exactly that. */
static void write_moves(const Patch *p, const Step *later, Step *step) {
    const int64_t width = p->width;
    double *next = step->moves + p->m * width;
    memcpy(step->moves, step->tied + p->n * width, sizeof(double) * p->m * width);
    EACH(i, p->n) if (later->kept[i]) EACH(j, width) add_row(next + i * width, p->dynamics[i * width + j], step->tied + j * width, width);
    EACH(i, p->n) if (!later->kept[i]) EACH(j, p->n) add_row(next + i * width, later->tied[i * width + j], next + j * width, width);
    drop_rounding(step->moves, width * width);
}

static Step unconstrained(const Patch *p, Pool *pool) {
    const int64_t width = p->width;
    const Step step = {
        .tied = zeros(pool, width * width, sizeof(double)),
        .moves = zeros(pool, width * width, sizeof(double)),
        .kept = zeros(pool, width, sizeof(bool)),
    };
    if (!pool->failed) EACH(j, width) step.tied[j * (width + 1)] = step.kept[j] = true;
    return step;
}

/* False if the bus's own states are not admissible, or if the pool has failed. */
static bool step_before(const Patch *p, const Step *later, Step *step, Pool *pool) {
    const int64_t width = p->width;
    const int64_t count = p->rows + later->forbidden;
    double *rows = zeros(pool, count * width, sizeof(double));
    int64_t *pivots = zeros(pool, count, sizeof(int64_t));
    *step = unconstrained(p, pool);
    if (pool->failed) return false;

    write_conditions(p, later, rows);
    const int64_t on_inputs = eliminate(p, rows, count, 0, p->n, width, pivots);
    const int64_t rank = eliminate(p, rows, count, on_inputs, 0, p->n, pivots);
    RANGE(i, on_inputs, count) RANGE(j, p->first_own, p->end_own) {
        if (!(fabs(rows[i * width + j]) < ADMITTED)) return false;
        rows[i * width + j] = 0;
    }
    EACH(i, rank) {
        EACH(j, width) step->tied[pivots[i] * width + j] = j == pivots[i] ? 0 : -rows[i * width + j];
        step->kept[pivots[i]] = false;
    }
    step->forbidden = rank - on_inputs;
    drop_rounding(step->tied, p->n * width);
    write_moves(p, later, step);
    return true;
}

/* ---- Forwards: which signals take part ---- */

/* The steps from the end backwards. steps[0] is the one beyond the horizon, and the last stands for all before it. */
typedef struct {
    const Step *steps;
    int64_t last, horizon;
} Horizon;

static const Step *step_at(Horizon h, int64_t k) { return h.steps + (h.horizon - k < h.last ? h.horizon - k : h.last); }

/* Lowers `since`, for each signal, to the first step at which it follows from a free input or from an earlier signal. */
static void find_first_steps(const Patch *p, Horizon h, int32_t *since) {
    for (int64_t k = 0; k < h.horizon; k++) {
        const Step *step = step_at(h, k);
        bool any_new = false;
        EACH(signal, p->width) {
            const double *row = step->moves + signal * p->width;
            for (int64_t j = 0; j < p->width && since[signal] == NEVER; j++) {
                if (row[j] == 0 || (j < p->n && since[p->m + j] >= k)) continue;
                since[signal] = (int32_t)k;
                any_new = true;
            }
        }
        if (!any_new && k < h.horizon - h.last) k = h.horizon - h.last; /* nothing changes until the steps do */
    }
}

/* ---- The runs ---- */

static void add_place(Responses *r, int64_t signal, int64_t step, bool pushed) {
    if (r->run) {
        r->signal[r->places] = (int32_t)signal;
        r->step[r->places] = (int32_t)step;
        r->pushed[r->places] = pushed;
    }
    r->places++;
}

static void add_run(Responses *r, Run run) {
    if (r->run) r->run[r->runs] = run;
    r->runs++;
}

/* The states or the inputs that are variables of the step and are ever other than zero, as signals. Returns their count. */
static int64_t list_kept(const Patch *p, const Step *step, const int32_t *alive, bool states, int64_t *signals) {
    int64_t count = 0;
    EACH(i, p->width) {
        const int64_t signal = p->by_hops[i];
        if ((signal >= p->m) == states && step->kept[variable_of(p, signal)] && alive[signal] != NEVER) signals[count++] = signal;
    }
    return count;
}

/* The stage before the first: its outputs are the first states, of which the bus's own are measured. */
static void add_start(Responses *r, const Patch *p, const Step *first, const int32_t *alive, int64_t *signals) {
    const int64_t carried = list_kept(p, first, alive, true, signals);
    EACH(i, carried) {
        const bool own = is_own(p, variable_of(p, signals[i]));
        add_place(r, own ? signals[i] : NO_SIGNAL, -1, own);
    }
    add_run(r, (Run){.carried = carried, .repeats = 1});
}

static void add_steps(Responses *r, const Patch *p, Horizon h, int64_t k, int64_t repeats, const int32_t *alive, int64_t *scratch) {
    const Step *step = step_at(h, k);
    const Step *later = step_at(h, k + 1);
    int64_t *columns = scratch;
    int64_t *outputs = scratch + p->width;
    Run run = {.repeats = repeats, .states = list_kept(p, step, alive, true, columns)};
    run.free = list_kept(p, step, alive, false, columns + run.states);
    EACH(i, p->width) {
        const int64_t signal = p->by_hops[i];
        bool moves = false;
        if ((signal < p->m ? step : later)->kept[variable_of(p, signal)]) continue;
        EACH(j, run.states + run.free) moves |= step->moves[signal * p->width + variable_of(p, columns[j])] != 0;
        if (moves) outputs[run.others++] = signal;
    }
    run.carried = list_kept(p, later, alive, true, outputs + run.others);

    EACH(j, run.free) add_place(r, columns[run.states + j], k, false);
    EACH(i, run.others + run.carried) {
        add_place(r, outputs[i], k, is_own(p, variable_of(p, outputs[i])));
        EACH(j, run.states + run.free) {
            const double value = step->moves[outputs[i] * p->width + variable_of(p, columns[j])];
            if (value == 0) continue;
            if (r->run) {
                r->term[r->terms] = (Term){(int32_t)i, (int32_t)j};
                r->value[r->terms] = value;
            }
            r->terms++;
            run.terms++;
        }
    }
    add_run(r, run);
}

/* False as for `step_before`. */
static bool add_patch(Responses *r, const Patch *p, int32_t *since, Pool *pool) {
    Step *steps = zeros(pool, r->horizon + 1, sizeof(Step));
    int32_t *alive = zeros(pool, p->width, sizeof(int32_t));
    int64_t *scratch = zeros(pool, 2 * p->width, sizeof(int64_t));
    if (pool->failed) return false;
    Horizon h = {.steps = steps, .horizon = r->horizon};
    steps[0] = unconstrained(p, pool);
    /* The admissible states are nested, so once their number repeats, so does everything else. */
    do {
        if (!step_before(p, steps + h.last, steps + h.last + 1, pool)) return false;
        h.last++;
    } while (h.last < h.horizon && steps[h.last].forbidden != steps[h.last - 1].forbidden);

    EACH(signal, p->width) {
        since[signal] = NEVER;
        alive[signal] = is_own(p, variable_of(p, signal)) ? -1 : NEVER;
    }
    find_first_steps(p, h, since);
    find_first_steps(p, h, alive);

    const bool same_states = !memcmp(steps[h.last].kept, steps[h.last - 1].kept, sizeof(bool) * p->n);
    const int64_t alike = h.horizon - h.last + same_states;
    add_start(r, p, step_at(h, 0), alive, scratch);
    if (alike) add_steps(r, p, h, 0, alike, alive, scratch);
    RANGE(k, alike, h.horizon) add_steps(r, p, h, k, 1, alive, scratch);
    return true;
}

/* The ring's rows get a length of 1, so that a weak coupling is not mistaken for none. */
static void scale(const Patch *p, const double *dynamics, const double *ring, const double *units) {
    EACH(i, p->n) EACH(j, p->width) p->dynamics[i * p->width + j] = dynamics[i * p->width + j] * units[j] / units[i];
    EACH(i, p->rows) {
        double *row = p->ring + i * p->width;
        double squares = 0;
        EACH(j, p->width) row[j] = ring[i * p->width + j] * units[j];
        EACH(j, p->width) squares += row[j] * row[j];
        if (squares > 0) EACH(j, p->width) row[j] /= sqrt(squares);
    }
}

/* Buses of a like shape then have their terms in like places, which is what a team needs. */
static void sort_by_hops(const Patch *p, const int64_t *hops) {
    int64_t count = 0;
    for (int64_t distance = 0; count < p->width; distance++) EACH(signal, p->width) if (hops[signal] == distance) p->by_hops[count++] = signal;
}

int64_t slsdist_admissible(Responses *r) {
    const double *dynamics = r->dynamics;
    const double *ring = r->ring;
    int64_t first_signal = 0;
    r->runs = r->terms = r->places = 0;
    EACH(k, r->patches) {
        const PatchShape shape = r->shape[k];
        const int64_t width = shape.states + shape.inputs;
        Pool pool = {0};
        const Patch patch = {
            .n = shape.states, .m = shape.inputs, .width = width, .rows = shape.ring,
            .first_own = shape.first_own, .end_own = shape.end_own,
            .dynamics = zeros(&pool, shape.states * width, sizeof(double)),
            .ring = zeros(&pool, shape.ring * width, sizeof(double)),
            .by_hops = zeros(&pool, width, sizeof(int64_t)),
        };
        bool admitted = false;
        if (!pool.failed) {
            scale(&patch, dynamics, ring, r->units + first_signal);
            sort_by_hops(&patch, r->hops + first_signal);
            admitted = add_patch(r, &patch, r->since + first_signal, &pool);
        }
        empty(&pool);
        if (!admitted) return pool.failed ? OUT_OF_MEMORY : k;
        dynamics += shape.states * width;
        ring += shape.ring * width;
        first_signal += width;
    }
    return ALL_ADMITTED;
}
