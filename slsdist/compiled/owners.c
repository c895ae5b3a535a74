/* The row step: each bus trades its own cost and constraints against a target.
 *
 *     z = argmin f(z) + sum_e (rho_e / 2) (z_e - target_e)^2   within the bus's constraints
 *
 * With a diagonal cost and bounds, hard or soft, each entry has a closed form: the paper's "explicit" MPC. An input
 * that is tied to its last by a limit, a cost or a block has one too, in rates.c. Other buses wait for Python.
 *
 * Between `aim` and `accept`, the target is in the route's sums, and the new z in its first row of what is heard.
 */
#include "internal.h"

#define OF_START 0.01  /* the share of its warm start's size, below which a solution counts as no smaller */
#define SATURATED 0.01 /* of a bound's size: by how much an entry would pass it, if it were lifted */
#define FINEST 0.01    /* of the least size of a bound: what it may be given in place of that */
#define AT_BOUND 1e-6  /* likewise: how near it must be */

/* Of the smooth cost. */
double gradient(const Owners *o, const double *z, int64_t e) {
    double found = o->curvature[e] * z[e];
    if (o->first_beyond)
        RANGE(k, o->first_beyond[e], o->first_beyond[e + 1]) found += o->beyond_value[k] * z[o->beyond_column[k]];
    return o->linear ? found + o->linear[e] : found;
}

/* Infinite with no bound. A floating one goes by its distance from the target, so that the origin of the user's
 * coordinates plays no part; but it counts as no smaller than `least_residual`, and no larger than half of its range.
 * A terminal set is met to no finer than its own tolerance, however small the bus's plan is. */
double bound_size(const Owners *o, int64_t e, double least_residual) {
    if (!(o->kind[e] & FLOATING)) return o->bound_scale[e];
    const bool at_rest = o->kind[e] & AT_REST;
    const double half = (o->given_upper[e] - o->given_lower[e]) / 2;
    const double distance = least(fabs(o->given_lower[e]), fabs(o->given_upper[e])) / (at_rest ? MET : 1);
    const double size = most(most(distance, SMALLEST_SIZE), least_residual * o->residual_unit[e]);
    const double cap =
        o->largest_bound ? most(o->largest_bound[e], least_residual * o->residual_unit[e] * FINEST) : INFINITY;
    return at_rest ? size : least(least(size, cap), half > 0 ? half : INFINITY);
}

/* Offers the measured states and the known disturbances to the holders. */
void start_owners(const Loop *s) {
    const Owners *o = s->owners;
    const int64_t size = o->bounds[o->buses];
    double *offered = s->route->heard;
    EACH(e, size) offered[e] = o->constant ? o->constant[e] : 0;
    RANGE(i, size, s->route->first_landing) offered[i] = o->x0[i - size];
    EACH(bus, o->buses) {
        const int64_t first = o->bounds[bus];
        const int64_t count = o->bounds[bus + 1] - first;
        const double warm = s->warm ? OF_START * largest_product(o->z + first, o->per_size_unit + first, count) : 0;
        s->stopping->bus[bus].least_size = larger(larger(o->least_size[bus], SMALLEST_SIZE), warm);
    }
}

/* Turns the holders' sum into the target. */
static void aim(const Loop *s, int64_t first, int64_t end) {
    const Owners *o = s->owners;
    const double a = relaxation(s);
    double *restrict sums = s->route->sums;
    double *restrict y = o->y;
    if (s->on_copies) {
        RANGE(e, first, end) sums[e] *= o->per_total[e];
        return;
    }
    RANGE(e, first, end) y[e] = sums[e];
    if (s->iteration)
        RANGE(e, first, end) sums[e] = a * (y[e] - o->z[e]) + (o->z[e] + o->u[e]);
    else
        RANGE(e, first, end) sums[e] = y[e] + gradient(o, y, e) / o->rho[e];
}

/* True if the bus is to wait for OSQP all the same. */
static bool solve_in_closed_form(const Loop *s, int64_t bus) {
    const Owners *o = s->owners;
    const int64_t first = o->bounds[bus];
    const int64_t count = o->bounds[bus + 1] - first;
    const double *target = s->route->sums + first;
    const double *rho = o->rho + first;
    const double *curvature = o->curvature + first;
    double *restrict next = s->route->heard + first;
    double *restrict unbounded = o->scratch;
    uint8_t kinds = 0;

    if (o->linear)
        EACH(i, count) unbounded[i] = (rho[i] * target[i] - o->linear[first + i]) / (rho[i] + curvature[i]);
    else
        EACH(i, count) unbounded[i] = rho[i] * target[i] / (rho[i] + curvature[i]);
    EACH(i, count) next[i] = clipped(unbounded[i], o->lower[first + i], o->upper[first + i]);
    EACH(i, count) kinds |= o->kind[first + i];
    if (kinds & GIVES_WAY)
        EACH(i, count) {
            if (next[i] == unbounded[i] || !(o->kind[first + i] & GIVES_WAY)) continue;
            const double give = o->penalty[first + i] / (rho[i] + curvature[i]);
            next[i] = clipped(next[i], unbounded[i] - give, unbounded[i] + give);
        }

    bool constrained = o->knots && follow_rates(o, bus, unbounded, next);
    if (o->closed_form) return o->full[bus];
    const int64_t width = count / o->horizon;
    const int64_t inputs = o->input_starts[bus + 1] - o->input_starts[bus];
    EACH(k, o->horizon)
        RANGE(i, k * width, k * width + inputs) constrained |= next[i] != unbounded[i];
    return constrained || o->full[bus];
}

/* The holders multiply or divide by their shares. Those in this group look only if a penalty is new. */
static void offer_penalties(const Loop *s, int64_t bus) {
    const News *news = s->news;
    const Owners *o = s->owners;
    double *restrict offered = s->route->heard + s->route->positions;
    int64_t changed = 0;
    RANGE(e, o->bounds[bus], o->bounds[bus + 1]) {
        const double penalty = s->on_copies ? o->rho[e] * o->per_total[e] : o->rho[e] / o->per_total[e];
        changed |= magnitude(penalty) ^ magnitude(offered[e]);
        offered[e] = penalty;
    }
    if (changed)
        RANGE(link, news->first_link[bus], news->first_link[bus + 1]) news->reweighs[news->sender[link]] = true;
}

/* The first z and u. Responses keep those of a warm start. */
static void accept_start(const Loop *s, int64_t bus) {
    const Owners *o = s->owners;
    const int64_t first = o->bounds[bus];
    const int64_t end = o->bounds[bus + 1];
    double *offered = s->route->heard;
    if (s->on_copies || !s->warm)
        RANGE(e, first, end) {
            o->z[e] = offered[e];
            o->u[e] = s->route->sums[e] - o->z[e];
        }
    if (!s->on_copies)
        RANGE(e, first, end) offered[e] = o->rho[e] * (o->z[e] - o->y[e] - o->u[e]);
    offer_penalties(s, bus);
}

/* Takes the new z, judges the bus, and leaves what the holders are to hear: z itself, or a pull on their responses.
 * Its gap is how far the side that obeys the dynamics lies from z. */
static void accept_iterate(const Loop *s, int64_t bus) {
    const Owners *o = s->owners;
    const int64_t first = o->bounds[bus];
    const int64_t count = o->bounds[bus + 1] - first;
    const double a = relaxation(s);
    const double *target = s->route->sums + first;
    double *restrict offered = s->route->heard + first;
    double *z = o->z + first;
    double *u = o->u + first;
    double *restrict y = o->y + first;
    double *restrict gap = o->scratch;
    double *restrict move = gap + count;
    double *restrict dual = move + count;

    if (s->on_copies)
        EACH(i, count) gap[i] = (target[i] - z[i] - u[i]) / a;
    else
        EACH(i, count) gap[i] = y[i] - offered[i];
    EACH(i, count) {
        move[i] = offered[i] - z[i];
        dual[i] = fabs(o->rho[first + i] * move[i]);
        z[i] = offered[i];
    }
    if (s->on_copies)
        EACH(i, count) y[i] = z[i];
    else
        EACH(i, count) offered[i] = o->rho[first + i] * ((2 - a) * u[i] - 2 * (target[i] - z[i]) + gap[i]);
    EACH(i, count) u[i] = target[i] - z[i];

    double primal = s->stopping->stopped[bus] || !s->on_copies ? 0 : s->columns->disagreement[bus];
    if (!s->on_copies) primal = largest_product(gap, o->per_residual_unit + first, count);
    if (o->least_gap)
        EACH(i, count) gap[i] = larger(gap[i], o->least_gap[first + i]);
    if (o->added_dual)
        EACH(i, count) dual[i] += fabs(o->added_dual[first + i]);
    judge(s, bus, primal, gap, dual);

    if (adapts(s)) {
        update_penalties(s, bus, move);
        offer_penalties(s, bus);
    }
    /* Part of the pull comes from the gap, and that part goes by the new penalties. */
    if (!s->on_copies)
        EACH(i, count) offered[i] -= o->rho[first + i] * (y[i] - z[i]);
}

static void accept(const Loop *s, int64_t bus) {
    if (s->iteration) accept_iterate(s, bus);
    else accept_start(s, bus);
}

/* True if any bus waits. */
bool row_steps(const Loop *s) {
    const Owners *o = s->owners;
    const bool has_start = !s->iteration && s->warm && !s->on_copies;
    bool any_waits = false;
    EACH(bus, o->buses) {
        o->waiting[bus] = false;
        if (s->stopping->done[bus]) continue;
        aim(s, o->bounds[bus], o->bounds[bus + 1]);
        if (s->extended && s->iteration) o->waiting[bus] = true;
        else if (!has_start) o->waiting[bus] = solve_in_closed_form(s, bus);
        if (!o->waiting[bus]) accept(s, bus);
        any_waits |= o->waiting[bus];
    }
    return any_waits;
}

void accept_waiting(const Loop *s) {
    EACH(bus, s->owners->buses)
        if (s->owners->waiting[bus]) accept(s, bus);
}

/* Counts the entries at a bound; and if they are asked for, gives the forces of the bounds, as in a `Solution`. */
void conclude(const Loop *s) {
    const Owners *o = s->owners;
    EACH(bus, o->buses) {
        const int64_t first = o->bounds[bus];
        const int64_t end = o->bounds[bus + 1];
        const double own_size = largest_product(o->z + first, o->per_residual_unit + first, end - first);
        int64_t active = 0;
        RANGE(e, first, end) {
            const double size = bound_size(o, e, own_size);
            const double above = o->upper[e] - o->z[e];
            const double below = o->z[e] - o->lower[e];
            const bool at_bound = (o->kind[e] & BOUNDED) && isfinite(size) && least(above, below) <= AT_BOUND * size;
            active += at_bound;
            if (!o->force) continue;
            o->force[e] = o->rho[e] * o->u[e] - gradient(o, o->z, e);
            o->bound_sizes[e] = size;
            o->saturated[e] =
                at_bound && fabs(o->force[e]) > SATURATED * o->base[e] * size ? (above < below ? 1 : -1) : 0;
        }
        s->stopping->active[bus] = active;
        const double least_bound = SMALLEST_BOUND * s->stopping->bus[bus].news.size;
        if (isfinite(least_bound)) s->stopping->least_bound[bus] = most(s->stopping->least_bound[bus], least_bound);
    }
}
