/* ADMM's penalty on each entry. Raising it where a bound pushes is what makes the method fast. */
#include "internal.h"

#define ADAPT_EVERY 3
#define ADAPT_UNTIL 1000 /* constant penalties from here on, so that ADMM's convergence proof applies */
#define GAIN 16.0
#define NOISE 1e-4       /* of the base: a smaller rise is no reason to factor again */
#define WORTH_IT 1.5     /* nor is a change of a raised penalty by a smaller factor */
#define MAX_RISE 5000.0  /* over the base */
#define BEYOND_RISE 0.01 /* the share of the gain that is left beyond that, for the huge forces of exact penalties */
#define BALANCE_EVERY 6
#define BALANCE_SELDOM 60 /* from this many iterations on, the penalties are balanced only once in as many */
#define MAX_FACTOR 1e3    /* by which balancing may move a base, either way */

const double MAX_FALL = 2.0;     /* in one adaptation; without this, bounds that come and go make the penalties cycle */
const int64_t RELAX_AFTER = 300; /* iterations; see `Problem.relaxed_rho` */

/* Of the base penalties. Responses count their start as an iteration. */
static int64_t age(const Loop *s) { return s->iteration - s->relaxed_at + !s->on_copies; }

/* Whether this iteration ends with new penalties. The start always has some. */
bool adapts(const Loop *s) {
    if (s->iteration == s->stopping->rule.last_iteration) return false;
    return !s->iteration || (age(s) % ADAPT_EVERY == 0 && age(s) <= ADAPT_UNTIL);
}

/* Stale values add to the primal residual whatever the penalty, which on lossy links would rise without end. */
bool balances(const Loop *s) {
    if (!s->on_copies || !adapts(s)) return false;
    return age(s) <= BALANCE_SELDOM ? age(s) % BALANCE_EVERY == 0 : age(s) % BALANCE_SELDOM == 0 && !s->route->unheard;
}

bool relaxes(const Loop *s) { return s->iteration == RELAX_AFTER && s->owners->relaxed_base; }

/* Moves the bus's base towards where its two residuals are equal. */
static void balance(const Loop *s, int64_t bus, const double *move) {
    const Owners *o = s->owners;
    const double *squares = s->route->sums + s->route->positions;
    const int64_t first = o->bounds[bus];
    double primal = 0;
    double dual = 0;
    RANGE(e, first, o->bounds[bus + 1]) {
        primal += o->rho[e] * squares[e] * o->per_total[e];
        dual += o->rho[e] * move[e - first] * move[e - first];
    }
    if (!(primal > 0 && dual > 0 && isfinite(primal + dual))) return;
    const double change = clipped(sqrt(sqrt(primal / dual)), 0.5, 2.0);
    if (s->coarse && change > 0.5 && change < 2.0) return;
    o->factor[bus] = clipped(o->factor[bus] * change, 1 / MAX_FACTOR, MAX_FACTOR);
}

/* The multiplier rho u stays as it is. */
static void set_penalty(const Owners *o, int64_t e, double rho) {
    if (rho == o->rho[e]) return;
    o->u[e] *= o->rho[e] / rho;
    o->rho[e] = rho;
}

/* Sets the penalties from the force that each bound exerts: of all entries, or only of those that have a bound. */
static void adapt(const Loop *s, int64_t bus, bool all) {
    const Owners *o = s->owners;
    const double *bases = s->stopping->bus[bus].relaxed ? o->relaxed_base : o->base;
    const int64_t first = o->bounds[bus];
    const int64_t end = o->bounds[bus + 1];
    const double own_size = largest_product(o->z + first, o->per_residual_unit + first, end - first);
    RANGE(e, first, end) {
        if (!(all || o->kind[e] & BOUNDED)) continue;
        const double base = bases[e] * o->factor[bus];
        double rise = GAIN * fabs(o->rho[e] * o->u[e] - gradient(o, o->z, e)) / bound_size(o, e, own_size);
        if (!(rise >= NOISE * base)) rise = 0;
        const double cap = clipped(BEYOND_RISE * rise, MAX_RISE * base, MAX_RISE * MAX_RISE * base);
        const double wanted = most(least(base + rise, cap), o->rho[e] / MAX_FALL);
        if (wanted == base || wanted > WORTH_IT * o->rho[e] || WORTH_IT * wanted < o->rho[e]) set_penalty(o, e, wanted);
    }
}

/* In consensus, the t of a holder that has stopped stands for a multiplier at the penalties of that time. */
void update_penalties(const Loop *s, int64_t bus, const double *move) {
    const Owners *o = s->owners;
    Bus *own = s->stopping->bus + bus;
    if (s->on_copies && own->partly_stopped) return;
    if (balances(s) && !own->settled) balance(s, bus, move);
    if (relaxes(s)) {
        own->relaxed = true;
        o->factor[bus] = 1;
        RANGE(e, o->bounds[bus], o->bounds[bus + 1]) set_penalty(o, e, o->relaxed_base[e]);
    }
    adapt(s, bus, balances(s));
}
