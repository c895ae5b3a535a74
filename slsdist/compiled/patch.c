/* See patch.h. */
#include "patch.h"

#include <stdlib.h>

#define RANK_TOLERANCE 1e-9 /* as in slsdist/synthesis/fir.py, by which "auto" judges whether responses exist */
#define ADMITTED 1e-6       /* how much of a condition may fall on the bus's own states */
#define ROUNDING 1e-13      /* of the largest entry */

void *zeros(Pool *pool, int64_t count, int64_t size) {
    void **block = calloc(1, sizeof(void *) + count * size);
    if (!block) {
        pool->failed = true;
        return NULL;
    }
    *block = pool->last;
    pool->last = block;
    return block + 1;
}

void empty(Pool *pool) {
    while (pool->last) {
        void **before = *pool->last;
        free(pool->last);
        pool->last = before;
    }
}

void drop_rounding(double *values, int64_t count) {
    int64_t largest = 0;
    EACH(i, count) largest = raised(largest, values[i]);
    EACH(i, count)
        if (fabs(values[i]) < ROUNDING * of_magnitude(largest)) values[i] = 0;
}

/* Gauss-Jordan elimination on the rows from `done` on, with pivots among the variables from `first` to `end`.
 * It notes each row's pivot, and returns how many rows have one. */
static int64_t eliminate(const Patch *p, double *rows, int64_t count, int64_t done, int64_t first, int64_t end,
                         int64_t *pivots) {
    const int64_t width = p->width;
    double tolerance = 0;
    for (; done < count; done++) {
        double largest = 0;
        int64_t row = done;
        RANGE(i, done, count) {
            int64_t in_row = 0;
            RANGE(j, first, end) in_row = raised(in_row, rows[i * width + j]);
            if (!(of_magnitude(in_row) > largest)) continue;
            largest = of_magnitude(in_row);
            row = i;
        }
        if (!tolerance) tolerance = RANK_TOLERANCE * most(1, largest);
        if (largest <= tolerance) break;
        for (pivots[done] = first; fabs(rows[row * width + pivots[done]]) != largest;) pivots[done]++;
        double *pivot_row = rows + done * width;
        const double pivot = rows[row * width + pivots[done]];
        EACH(j, width) {
            const double value = rows[row * width + j];
            rows[row * width + j] = pivot_row[j];
            pivot_row[j] = value / pivot;
        }
        EACH(i, count)
            if (i != done) add_row(rows + i * width, -rows[i * width + pivots[done]], pivot_row, width);
    }
    RANGE(i, done, count)
        RANGE(j, first, end) rows[i * width + j] = 0;
    return done;
}

/* The ring stays at rest, the next state obeys the ties of the `later` step, and the `silent` are zero. Returns the
 * count. */
static int64_t write_conditions(const Patch *p, const Step *later, const uint8_t *silent, double *rows) {
    double *row = rows + p->rows * p->width;
    memcpy(rows, p->ring, sizeof(double) * p->rows * p->width);
    EACH(i, p->n) {
        if (later->kept[i]) continue;
        add_row(row, 1, p->dynamics + i * p->width, p->width);
        EACH(j, p->n) add_row(row, -later->tied[i * p->width + j], p->dynamics + j * p->width, p->width);
        row += p->width;
    }
    if (silent)
        EACH(j, p->width)
            if (silent[j]) {
                row[j] = 1;
                row += p->width;
            }
    return (row - rows) / p->width;
}

/* A next state that is tied follows from the others, and not from the dynamics, so that a zero is exactly that. */
static void write_moves(const Patch *p, const Step *later, Step *step) {
    const int64_t width = p->width;
    double *next = step->moves + p->m * width;
    memcpy(step->moves, step->tied + p->n * width, sizeof(double) * p->m * width);
    EACH(i, p->n)
        if (later->kept[i])
            EACH(j, width) add_row(next + i * width, p->dynamics[i * width + j], step->tied + j * width, width);
    EACH(i, p->n)
        if (!later->kept[i])
            EACH(j, p->n) add_row(next + i * width, later->tied[i * width + j], next + j * width, width);
    drop_rounding(step->moves, width * width);
}

static Step unconstrained(const Patch *p, Pool *pool) {
    const int64_t width = p->width;
    const Step step = {
        .tied = zeros(pool, width * width, sizeof(double)),
        .moves = zeros(pool, width * width, sizeof(double)),
        .kept = zeros(pool, width, sizeof(bool)),
    };
    if (!pool->failed)
        EACH(j, width) step.tied[j * (width + 1)] = step.kept[j] = true;
    return step;
}

static Step step_before(const Patch *p, const Step *later, const uint8_t *silent, Pool *pool) {
    const int64_t width = p->width;
    const int64_t most_rows = p->rows + later->forbidden + (silent ? width : 0);
    double *rows = zeros(pool, most_rows * width, sizeof(double));
    int64_t *pivots = zeros(pool, most_rows, sizeof(int64_t));
    Step step = unconstrained(p, pool);
    if (pool->failed) return step;

    const int64_t count = write_conditions(p, later, silent, rows);
    const int64_t on_inputs = eliminate(p, rows, count, 0, p->n, width, pivots);
    const int64_t rank = eliminate(p, rows, count, on_inputs, 0, p->n, pivots);
    EACH(i, rank) {
        EACH(j, width) step.tied[pivots[i] * width + j] = j == pivots[i] ? 0 : -rows[i * width + j];
        step.kept[pivots[i]] = false;
    }
    step.forbidden = rank - on_inputs;
    drop_rounding(step.tied, p->n * width);
    write_moves(p, later, &step);
    return step;
}

/* The first step must leave the bus's own states free. */
static bool admits_own_states(const Patch *p, const Step *first) {
    EACH(i, p->n)
        RANGE(j, p->first_own, p->end_own)
            if (!(fabs(first->tied[i * p->width + j] - (i == j)) < ADMITTED)) return false;
    return true;
}

bool find_steps(const Patch *p, Horizon *h, bool ends_at_rest, const uint8_t *silent, Pool *pool) {
    Step *steps = h->steps = zeros(pool, h->horizon + 1, sizeof(Step));
    if (pool->failed) return false;
    steps[0] = unconstrained(p, pool);
    if (pool->failed) return false;
    if (ends_at_rest) {
        EACH(i, p->n) steps[0].tied[i * (p->width + 1)] = steps[0].kept[i] = false;
        steps[0].forbidden = p->n;
    }
    /* The admissible states are nested, so once their number repeats, so does everything else. */
    for (h->last = 1;; h->last++) {
        const uint8_t *now = silent ? silent + (h->horizon - h->last) * p->width : NULL;
        steps[h->last] = step_before(p, steps + h->last - 1, now, pool);
        if (pool->failed) return false;
        if (h->last == h->horizon || (!silent && steps[h->last].forbidden == steps[h->last - 1].forbidden)) break;
    }
    return admits_own_states(p, steps + h->last);
}

/* The ring's rows get a length of 1, so that a weak coupling is not mistaken for none. */
Patch natural_patch(PatchShape shape, const double *dynamics, const double *ring, const double *units, Pool *pool) {
    const int64_t width = shape.states + shape.inputs;
    const Patch p = {
        .n = shape.states,
        .m = shape.inputs,
        .width = width,
        .rows = shape.ring,
        .first_own = shape.first_own,
        .end_own = shape.end_own,
        .dynamics = zeros(pool, shape.states * width, sizeof(double)),
        .ring = zeros(pool, shape.ring * width, sizeof(double)),
    };
    if (pool->failed) return p;
    EACH(i, p.n)
        EACH(j, width) p.dynamics[i * width + j] = dynamics[i * width + j] * units[j] / units[i];
    EACH(i, p.rows) {
        double *row = p.ring + i * width;
        double squares = 0;
        EACH(j, width) row[j] = ring[i * width + j] * units[j];
        EACH(j, width) squares += row[j] * row[j];
        if (squares > 0)
            EACH(j, width) row[j] /= sqrt(squares);
    }
    return p;
}
