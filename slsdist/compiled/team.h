/* The column step of one team of WIDTH lanes: v becomes the point nearest to a target that obeys the patch's dynamics.
 *
 * That is a problem of optimal control, which a Riccati recursion factors. It is solved for the *change* of v, along
 * the equations without their constants. So v obeys the dynamics however ill-conditioned the weights are, and errors in
 * the factors cannot move the point at which ADMM comes to rest.
 *
 * A lane's numbers do not depend on its team: padding adds exact zeros, and every sum runs in ascending order.
 */

#if WIDTH == 1
typedef double Vec;
#define LANE(x, lane) (x)
INLINE Vec widened(const float *x) { return *x; }
INLINE Vec where_positive(Vec test, Vec x) { return test > 0 ? x : 0; }
#else
typedef double Vec __attribute__((vector_size(WIDTH * sizeof(double)), aligned(sizeof(double)), may_alias));
typedef float Floats __attribute__((vector_size(WIDTH * sizeof(float)), aligned(sizeof(float)), may_alias));
typedef int64_t Mask __attribute__((vector_size(WIDTH * sizeof(double))));
#define LANE(x, lane) (x)[lane]
INLINE Vec widened(const float *x) { return __builtin_convertvector(*(const Floats *)x, Vec); }
INLINE Vec where_positive(Vec test, Vec x) { return (Vec)((Mask)(test > 0) & (Mask)x); }
#endif

#define ZERO ((Vec){0})
#define AT_ONCE 4 /* sums, which then stay in registers and do not wait for each other */
#define CACHE_LINE 64
#define ROUNDING 1e-15 /* of a curvature: what may be left of it as a pivot */

INLINE Vec *vectors(const double *numbers, int64_t first) { return (Vec *)(numbers + first); }
INLINE int64_t slots_of(const Team *team) { return (team->end_slot - team->first_slot) / WIDTH; }
INLINE const Stage *stages_of(const Columns *c, const Team *team) { return c->stage + (team - c->team) * c->stages; }

INLINE Vec gathered(const double *values, const int32_t *index) {
    Vec found = ZERO;
    EACH(lane, WIDTH) LANE(found, lane) = values[index[lane]];
    return found;
}

/* out[i] += the sum over j of A[i * down + j * along] x[j] */
INLINE void add_product(Vec *restrict out, const Vec *A, int64_t down, int64_t along, const Vec *x, int64_t rows,
                        int64_t inner) {
    int64_t i = 0;
    for (; i + AT_ONCE <= rows; i += AT_ONCE) {
        Vec sum[AT_ONCE];
        EACH(r, AT_ONCE) sum[r] = out[i + r];
        EACH(j, inner)
            EACH(r, AT_ONCE) sum[r] += A[(i + r) * down + j * along] * x[j];
        EACH(r, AT_ONCE) out[i + r] = sum[r];
    }
    for (; i < rows; i++) {
        Vec sum = out[i];
        EACH(j, inner) sum += A[i * down + j * along] * x[j];
        out[i] = sum;
    }
}

INLINE void add_multiple(Vec *restrict out, Vec factor, const Vec *restrict x, int64_t count) {
    EACH(i, count) out[i] += factor * x[i];
}

/* The rows or the columns of a stage's G. `first` is the first line's first term. */
typedef struct {
    const int32_t *end, *across;
    const Vec *value;
    int64_t first, count;
} Lines;

INLINE Lines rows_of(const Columns *c, const Stage *stage) {
    return (Lines){c->line_end + stage->lines, c->across + stage->terms, vectors(c->values, stage->values), 0,
                   stage->outputs};
}

INLINE Lines columns_of(const Columns *c, const Stage *stage) {
    const Lines rows = rows_of(c, stage);
    const int64_t first = rows.count ? rows.end[rows.count - 1] : 0;
    return (Lines){rows.end + rows.count, rows.across, rows.value, first, stage->states + stage->free};
}

/* out = each line times x, added to what was there if `adding` */
INLINE void apply(Lines lines, const Vec *restrict x, Vec *restrict out, bool adding) {
    int64_t k = lines.first;
    EACH(i, lines.count) {
        Vec sum = adding ? out[i] : ZERO;
        for (const int64_t end = lines.end[i]; k < end; k++) sum += lines.value[k] * x[lines.across[k]];
        out[i] = sum;
    }
}

/* out[i] = the sum over the terms from `first` to `end` of their value times X[across * stride + i] */
INLINE void combine_rows(Lines lines, int64_t first, int64_t end, const Vec *X, int64_t stride, Vec *restrict out,
                         int64_t count) {
    int64_t i = 0;
    for (; i + AT_ONCE <= count; i += AT_ONCE) {
        Vec sum[AT_ONCE] = {0};
        RANGE(k, first, end)
            EACH(r, AT_ONCE) sum[r] += lines.value[k] * X[lines.across[k] * stride + i + r];
        EACH(r, AT_ONCE) out[i + r] = sum[r];
    }
    for (; i < count; i++) {
        Vec sum = ZERO;
        RANGE(k, first, end) sum += lines.value[k] * X[lines.across[k] * stride + i];
        out[i] = sum;
    }
}

/* ---- Factoring ---- */

/* The lower triangle of H = G' (W + P) G + the free variables' own weights. P is on the last `carried` outputs. */
static void find_curvature(const Columns *c, const Stage *stage, const Vec *P, int64_t carried, Vec *H, Vec *scratch) {
    const Lines columns = columns_of(c, stage);
    const int64_t width = columns.count;
    const int64_t others = stage->outputs - carried;
    const Vec *weight = vectors(c->weight, stage->slot);
    Vec *column = scratch;
    Vec *WG = scratch + carried;

    for (int64_t j = 0, first = columns.first; j < width; first = columns.end[j++]) {
        int64_t k = first;
        while (k < columns.end[j] && columns.across[k] < others) k++;
        combine_rows(columns, k, columns.end[j], P - others * carried, carried, column, carried);
        EACH(i, others) WG[i * width + j] = ZERO;
        EACH(i, carried) WG[(others + i) * width + j] = column[i];
        RANGE(k, first, columns.end[j])
            WG[columns.across[k] * width + j] += weight[stage->free + columns.across[k]] * columns.value[k];
    }
    for (int64_t j = 0, first = columns.first; j < width; first = columns.end[j++])
        combine_rows(columns, first, columns.end[j], WG, width, H + j * width, j + 1);
    EACH(i, stage->free) H[(stage->states + i) * (width + 1)] += weight[i];
}

/* The gains, by Gauss-Jordan elimination of the free variables. One that is only padding gets a row of zeros. */
static void find_gains(const Columns *c, const Stage *stage, const Vec *H) {
    const int64_t n = stage->states;
    const int64_t width = n + stage->free;
    const Vec *weight = vectors(c->weight, stage->slot);
    Vec *gains = vectors(c->gains, stage->gains);

    EACH(i, stage->free) {
        EACH(j, n) gains[i * width + j] = -H[(n + i) * width + j];
        EACH(j, i + 1) gains[i * width + n + j] = gains[j * width + n + i] = H[(n + i) * width + n + j];
    }
    EACH(p, stage->free) {
        Vec *row = gains + p * width;
        /* No true pivot is below the variable's own weight. */
        const Vec floor = weight[p] + ROUNDING * H[(n + p) * (width + 1)];
        const Vec pivot = floor + where_positive(row[n + p] - floor, row[n + p] - floor);
        const Vec inverse = where_positive(pivot, 1 / pivot);
        row[n + p] = ZERO + 1;
        EACH(j, width) row[j] *= inverse;
        EACH(i, stage->free) {
            if (i == p) continue;
            const Vec multiple = gains[i * width + n + p];
            gains[i * width + n + p] = ZERO;
            add_multiple(gains + i * width, -multiple, row, width);
        }
    }
}

/* P = the states' block of H, plus their block with the free variables times K. */
static void find_cost_to_go(const Columns *c, const Stage *stage, Vec *H, Vec *P, Vec *scratch) {
    const int64_t n = stage->states;
    const int64_t width = n + stage->free;
    EACH(i, n) {
        EACH(p, stage->free) scratch[p] = H[(n + p) * width + i];
        add_product(H + i * width, vectors(c->gains, stage->gains), 1, width, scratch, i + 1, stage->free);
        EACH(j, i + 1) P[i * n + j] = P[j * n + i] = H[i * width + j];
    }
}

/* The stale stages, from the first saved cost-to-go after them. */
static void factor(Columns *c, Team *team) {
    const Stage *stage = stages_of(c, team);
    int64_t k = (team->stale + SAVED_EVERY - 1) / SAVED_EVERY * SAVED_EVERY;
    int64_t carried = k < c->stages ? stage[k].states : 0;
    int64_t side = 0;
    EACH(j, c->stages) side = (int64_t)most(side, most(stage[j].outputs, stage[j].states + stage[j].free));
    Vec *H = vectors(c->scratch, 0);
    Vec *P = H + side * side;
    Vec *scratch = P + side * side;

    if (k < c->stages) memcpy(P, c->saved + stage[k].saved, sizeof(Vec) * carried * carried);
    else k = c->stages;
    while (k--) {
        find_curvature(c, stage + k, P, carried, H, scratch);
        find_gains(c, stage + k, H);
        find_cost_to_go(c, stage + k, H, P, scratch);
        carried = stage[k].states;
        if (k % SAVED_EVERY == 0) memcpy(c->saved + stage[k].saved, P, sizeof(Vec) * carried * carried);
    }
    team->stale = 0;
}

/* 1 in the lanes whose buses have not stopped. */
INLINE Vec working_lanes(const Loop *s, const Team *team) {
    Vec working = ZERO;
    EACH(lane, WIDTH) LANE(working, lane) = team->bus[lane] >= 0 && !s->stopping->stopped[team->bus[lane]];
    return working;
}

/* Takes up the penalties that were heard. For consensus, t - z is a multiplier over its weight, and that must stay. */
static void reweigh(const Loop *s, Team *team) {
    const Columns *c = s->columns;
    const double *plan = s->route->heard;
    const double *penalties = plan + s->route->positions;
    const int32_t *index = s->route->index;
    const Vec working = working_lanes(s, team);

    EACH(k, c->stages) {
        const Stage *stage = stages_of(c, team) + k;
        EACH(i, stage->free + stage->outputs) {
            const int64_t slot = stage->slot + i * WIDTH;
            const Vec share = widened(c->share + slot) * working;
            const Vec penalty = gathered(penalties, index + slot);
            const Vec weight = s->on_copies ? penalty * share : penalty / share;
            const Vec change = where_positive(share, weight - *vectors(c->weight, slot));
            int64_t changed = 0;
            EACH(lane, WIDTH) changed |= magnitude(LANE(change, lane));
            if (!changed) continue;
            if (team->stale <= k) team->stale = k + 1;
            EACH(lane, WIDTH) {
                if (LANE(change, lane) == 0) continue;
                const int64_t at = slot + lane;
                const double z = plan[index[at]];
                if (s->on_copies && s->iteration > 1)
                    c->t[at] = z + (c->t[at] - z) * (c->weight[at] / LANE(weight, lane));
                c->weight[at] = LANE(weight, lane);
            }
        }
    }
}

/* ---- The first v of a solve. It holds the constants, to which the closed loop is added ---- */

static void follow_gains(const Columns *c, const Team *team) {
    EACH(k, c->stages) {
        const Stage *stage = stages_of(c, team) + k;
        const int64_t n = stage->states;
        Vec *v = vectors(c->v, stage->slot);
        add_product(v, vectors(c->gains, stage->gains), n + stage->free, 1, v - n, stage->free, n);
        apply(rows_of(c, stage), v - n, v + stage->free, true);
    }
}

static void keep_feedback(Columns *c, const Team *team) {
    EACH(k, c->stages) {
        const Stage *stage = stages_of(c, team) + k;
        const int64_t count = stage->free * (stage->states + stage->free) * WIDTH;
        RANGE(i, stage->gains, stage->gains + count) c->feedback[i] = (float)c->gains[i];
    }
}

static void follow_feedback(Columns *c, const Team *team) {
    EACH(k, c->stages) {
        const Stage *stage = stages_of(c, team) + k;
        const int64_t n = stage->states;
        Vec *v = vectors(c->v, stage->slot);
        EACH(i, stage->free) {
            const float *row = c->feedback + stage->gains + i * (n + stage->free) * WIDTH;
            Vec sum = ZERO;
            EACH(j, n) sum += widened(row + j * WIDTH) * v[j - n];
            v[i] = sum;
        }
        apply(rows_of(c, stage), v - n, v + stage->free, true);
    }
}

/* ---- An iteration ---- */

INLINE void prefetch(const void *first, const void *end) {
    for (const char *line = first; line < (const char *)end; line += CACHE_LINE) __builtin_prefetch(line, 0, 2);
}

/* A large group waits for memory. So each stage of a sweep asks for its twin in the next team, while it computes. */
INLINE void prefetch_gains(const Columns *c, const Stage *next) {
    if (next + 1 < c->stage + c->teams * c->stages) prefetch(c->gains + next->gains, c->gains + next[1].gains);
}

INLINE void prefetch_slots(const Loop *s, const Stage *next) {
    const Columns *c = s->columns;
    if (next + 1 >= c->stage + c->teams * c->stages) return;
    prefetch(c->v + next->slot, c->v + next[1].slot);
    prefetch(s->route->index + next->slot, s->route->index + next[1].slot);
    if (!s->on_copies) return;
    prefetch(c->t + next->slot, c->t + next[1].slot);
    prefetch(c->weight + next->slot, c->weight + next[1].slot);
}

/* In place, from the pull on each slot, which is its weight times the distance to its target, to the change of v. */
static void sweep(const Loop *s, const Team *team, Vec *change, Vec *scratch) {
    const Columns *c = s->columns;
    const Stage *first = stages_of(c, team);
    for (int64_t k = c->stages - 1; k >= 0; k--) {
        const Stage *stage = first + k;
        const int64_t n = stage->states;
        const int64_t f = stage->free;
        const Vec *gains = vectors(c->gains, stage->gains);
        Vec *slots = change + (stage->slot - team->first_slot) / WIDTH;
        prefetch_gains(c, first + 2 * c->stages - 1 - k);
        apply(columns_of(c, stage), slots + f, slots - n, true);
        EACH(i, f) {
            scratch[i] = slots[i];
            slots[i] = ZERO;
        }
        add_product(slots - n, gains, 1, n + f, scratch, n + f, f);
    }
    EACH(k, c->stages) {
        const Stage *stage = first + k;
        const int64_t n = stage->states;
        const int64_t f = stage->free;
        Vec *slots = change + (stage->slot - team->first_slot) / WIDTH;
        prefetch_slots(s, stage + c->stages);
        add_product(slots, vectors(c->gains, stage->gains), n + f, 1, slots - n, f, n);
        apply(rows_of(c, stage), slots - n, slots + f, false);
    }
}

/* 1 at the slots that heard from their owners in this round. The others stay as they are. */
INLINE Vec informed(const Route *route, const int32_t *index) {
    Vec found = ZERO;
    EACH(lane, WIDTH) LANE(found, lane) = !route->unheard[index[lane]];
    return found;
}

/* The owners say how hard to pull at each entry. */
static void respond(const Loop *s, const Team *team, Vec working) {
    const int64_t slots = slots_of(team);
    const int32_t *index = s->route->index + team->first_slot;
    const double *pulls = s->route->heard;
    Vec *restrict v = vectors(s->columns->v, team->first_slot);
    Vec *restrict change = vectors(s->columns->scratch, 0);
    EACH(i, slots) change[i] = gathered(pulls, index + i * WIDTH);
    sweep(s, team, change, change + slots);
    EACH(i, slots) v[i] += where_positive(working, change[i]);
}

/* A pull that is repeated in place of a lost one would overshoot. So on lossy links t keeps what the projection left of
 * the last pull, which by itself moves nothing; and an entry that hears nothing is pulled by just that. */
static void respond_to_some(const Loop *s, const Team *team, Vec working) {
    const Columns *c = s->columns;
    const int64_t slots = slots_of(team);
    const int32_t *index = s->route->index + team->first_slot;
    const Vec *weight = vectors(c->weight, team->first_slot);
    Vec *restrict v = vectors(c->v, team->first_slot);
    Vec *restrict t = vectors(c->t, team->first_slot);
    Vec *restrict change = vectors(c->scratch, 0);
    EACH(i, slots) {
        if (s->iteration == 1) t[i] = ZERO;
        const Vec renewal = gathered(s->route->heard, index + i * WIDTH) - s->relaxation * t[i];
        t[i] += where_positive(informed(s->route, index + i * WIDTH), renewal);
        change[i] = t[i];
    }
    sweep(s, team, change, change + slots);
    EACH(i, slots) {
        v[i] += where_positive(working, change[i]);
        t[i] -= weight[i] * change[i];
    }
}

/* v is the point nearest to 2z - t, and t moves by a (v - z). */
static void agree(const Loop *s, const Team *team, Vec working, bool keep_squares) {
    const Columns *c = s->columns;
    const Route *route = s->route;
    const int64_t slots = slots_of(team);
    const int32_t *index = route->index + team->first_slot;
    const float *unit = c->unit + team->first_slot;
    const double *heard = route->heard;
    const bool lossy = route->unheard;
    const double a = relaxation(s);
    const Vec *weight = vectors(c->weight, team->first_slot);
    Vec *restrict v = vectors(c->v, team->first_slot);
    Vec *restrict t = vectors(c->t, team->first_slot);
    Vec *restrict squares = vectors(c->squares, team->first_slot);
    Vec *restrict z = vectors(c->scratch, 0);
    Vec *restrict change = z + slots;
    int64_t largest[WIDTH] = {0};

    EACH(i, slots) {
        z[i] = gathered(heard, index + i * WIDTH);
        change[i] = weight[i] * (2 * z[i] - t[i] - v[i]);
    }
    sweep(s, team, change, change + slots);
    EACH(i, slots) {
        Vec per_unit = widened(unit + i * WIDTH) * working;
        if (lossy) per_unit *= informed(route, index + i * WIDTH);
        v[i] += change[i];
        const Vec disagreement = where_positive(per_unit, v[i] - z[i]);
        const Vec residual = disagreement * per_unit;
        t[i] += a * disagreement;
        if (keep_squares) squares[i] = disagreement * disagreement;
        EACH(lane, WIDTH) largest[lane] = raised(largest[lane], LANE(residual, lane));
    }
    EACH(lane, WIDTH)
        if (team->bus[lane] >= 0) c->disagreement[team->bus[lane]] = of_magnitude(largest[lane]);
}

static void step(const Loop *s, Team *team, bool keep_squares) {
    const Vec working = working_lanes(s, team);
    if (team->stale) factor(s->columns, team);
    if (s->on_copies && s->iteration == 1) follow_gains(s->columns, team);
    if (s->on_copies) agree(s, team, working, keep_squares);
    else if (s->route->unheard) respond_to_some(s, team, working);
    else respond(s, team, working);
}

const TeamSteps TEAM_STEPS = {factor, keep_feedback, follow_feedback, reweigh, step};
