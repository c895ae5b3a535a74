/* The responses that stay in a patch, as the runs of a sweep; see sweeps.py. */
#include "patch.h"

#define NEVER INT32_MAX
#define NO_SIGNAL -1

/* What the runs of one patch are made from. by_hops: its signals, nearest first, so that buses of a like shape have
 * their terms in like places. alive: for each signal, the first step at which it may be other than zero. */
typedef struct {
    const Patch *patch;
    Horizon horizon;
    int64_t *by_hops, *scratch;
    int32_t *alive;
} Draft;

/* Lowers `since`, for each signal, to the first step at which it follows from a free input or from an earlier signal.
 */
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

/* The states or the inputs that are variables of the step and are ever other than zero, as signals. Returns their
 * count. */
static int64_t list_kept(const Draft *d, const Step *step, bool states, int64_t *signals) {
    const Patch *p = d->patch;
    int64_t count = 0;
    EACH(i, p->width) {
        const int64_t signal = d->by_hops[i];
        if ((signal >= p->m) == states && step->kept[variable_of(p, signal)] && d->alive[signal] != NEVER)
            signals[count++] = signal;
    }
    return count;
}

/* The stage before the first: its outputs are the first states, of which the bus's own are measured. */
static void add_start(Responses *r, const Draft *d) {
    const Patch *p = d->patch;
    int64_t *signals = d->scratch;
    const int64_t carried = list_kept(d, step_at(d->horizon, 0), true, signals);
    EACH(i, carried) {
        const bool own = is_own(p, variable_of(p, signals[i]));
        add_place(r, own ? signals[i] : NO_SIGNAL, -1, own);
    }
    add_run(r, (Run){.carried = carried, .repeats = 1});
}

static void add_steps(Responses *r, const Draft *d, int64_t k, int64_t repeats) {
    const Patch *p = d->patch;
    const Step *step = step_at(d->horizon, k);
    const Step *later = step_at(d->horizon, k + 1);
    int64_t *columns = d->scratch;
    int64_t *outputs = d->scratch + p->width;
    Run run = {.repeats = repeats, .states = list_kept(d, step, true, columns)};
    run.free = list_kept(d, step, false, columns + run.states);
    EACH(i, p->width) {
        const int64_t signal = d->by_hops[i];
        bool moves = false;
        if ((signal < p->m ? step : later)->kept[variable_of(p, signal)]) continue;
        EACH(j, run.states + run.free) moves |= step->moves[signal * p->width + variable_of(p, columns[j])] != 0;
        if (moves) outputs[run.others++] = signal;
    }
    run.carried = list_kept(d, later, true, outputs + run.others);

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

/* False as for `find_steps`. */
static bool add_patch(Responses *r, const Patch *p, const int64_t *hops, int32_t *since, Pool *pool) {
    Draft d = {
        .patch = p,
        .horizon = {.horizon = r->horizon},
        .by_hops = zeros(pool, p->width, sizeof(int64_t)),
        .scratch = zeros(pool, 2 * p->width, sizeof(int64_t)),
        .alive = zeros(pool, p->width, sizeof(int32_t)),
    };
    if (!find_steps(p, &d.horizon, false, NULL, pool)) return false;
    const Horizon h = d.horizon;
    for (int64_t distance = 0, count = 0; count < p->width; distance++)
        EACH(signal, p->width)
            if (hops[signal] == distance) d.by_hops[count++] = signal;
    EACH(signal, p->width) {
        since[signal] = NEVER;
        d.alive[signal] = is_own(p, variable_of(p, signal)) ? -1 : NEVER;
    }
    find_first_steps(p, h, since);
    find_first_steps(p, h, d.alive);

    const bool same_states = !memcmp(h.steps[h.last].kept, h.steps[h.last - 1].kept, sizeof(bool) * p->n);
    const int64_t alike = h.horizon - h.last + same_states;
    add_start(r, &d);
    if (alike) add_steps(r, &d, 0, alike);
    RANGE(k, alike, h.horizon) add_steps(r, &d, k, 1);
    return true;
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
        const Patch patch = natural_patch(shape, dynamics, ring, r->units + first_signal, &pool);
        const bool admitted = add_patch(r, &patch, r->hops + first_signal, r->since + first_signal, &pool);
        empty(&pool);
        if (!admitted) return pool.failed ? OUT_OF_MEMORY : k;
        dynamics += shape.states * width;
        ring += shape.ring * width;
        first_signal += width;
    }
    return ALL_ADMITTED;
}
