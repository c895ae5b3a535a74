/* Each bus ends a solve by itself, on the news that rides on the messages which it gets anyway.
 *
 * A bus is *settled* while its residuals are small beside the largest plan that it has heard of, and it meets its hard
 * constraints. One that is not has the buses within its *reach* wait. A holder with no cause to wait stops for good,
 * and says that it has *left*. An owner is *done* once every bus of its patch has. The link between two buses that have
 * both left carries nothing more, and two groups with no link left between them send each other no more frames.
 *
 * All of this is decided bus by bus, so the grouping changes no bit.
 *
 * Input bounds are enforced by clipping in any case. A state constraint has only the plan to enforce it, so the plan
 * goes on past any budget until the constraint is met, or has given way. It gives way at a force that no feasible plan
 * of this size could need. So every problem has a solution, which is that of least violation if it must be.
 */
#include <time.h>

#include "internal.h"

const double USELESS = 0.1;        /* a primal residual above this, over the plan's size */
const double MET = 1e-3;           /* of a bound's size */
const double SMALLEST_BOUND = 0.1; /* of the plan's size: a bound that the target touches counts as this large */
const double ELASTIC = 3e3;        /* the force at which a hard constraint gives way, over the plan's size */
const double REST_ELASTIC = 0.1; /* that of a terminal set over this, since it is only a means of keeping the others */

#define FIRM_ELASTIC 1e3  /* likewise for a limit on inputs alone, which must outlast those on states */
#define SOFT_STAKE 0.1    /* the size that a soft bound's force counts as */
#define INPUT_ERROR 6.0   /* times the accuracy: the error of the input to apply, over half of its range */
#define STILL_TO_COME 0.5 /* iterations, for each so far */
#define DWARFING 10.0     /* a multiplier over the plan's size */
#define SPILLED 0.3       /* the share of such a multiplier that counts at its bus's other entries */
#define WINDOW 150        /* iterations, in which a solve that may have no solution must make headway */
#define HEADWAY 0.98      /* the share of its residual that may then be left */
#define FADING 0.97       /* of a size that is heard of, in each round, so that an early overshoot is forgotten */
#define MOST_DRIFT 10.0   /* times what is allowed; see `drift` */

/* A bus settles at this share of what is allowed, and stays settled up to all of it. Without that margin, one whose
 * residual wavers could be left just above the mark by neighbours that have stopped. */
#define SETTLING 0.9
#define SETTLING_IF_HARD \
    0.7 /* since the next plan may have to start from whatever this one leaves of a constraint unmet */

/* ---- The news ---- */

void tell_news(const Loop *s) {
    EACH(k, s->owners->buses) {
        const Bus *bus = s->stopping->bus + k;
        Word *word = s->news->word + s->news->own[k];
        *word = bus->news;
        word->left = s->stopping->stopped[k];
        word->wait = most(word->wait, bus->call);
    }
}

/* On a lossy link the last word stands in for one that is dropped. That a bus has left is repeated until it is heard.
 */
static const Word *heard_on(const News *news, int64_t link) {
    const Word *word = news->word + news->sender[link];
    if (!news->fate) return word;
    if (news->fate[link] == DELIVERED) news->last_heard[link] = *word;
    if (news->fate[link] == LINK_DOWN) news->last_heard[link] = (Word){0};
    return news->last_heard + link;
}

/* Each bus takes the largest of what its patch says. News thus travels d hops in a round. */
void hear_news(const Loop *s) {
    const News *news = s->news;
    EACH(k, s->owners->buses) {
        if (s->stopping->done[k]) continue;
        Bus *bus = s->stopping->bus + k;
        const Word own = news->word[news->own[k]];
        const bool is_gone = news->gone[news->own[k]];
        Word heard = own;
        RANGE(link, news->first_link[k], news->first_link[k + 1]) {
            if (is_gone && news->gone[news->sender[link]]) continue;
            const Word *word = heard_on(news, link);
            heard.wait = most(heard.wait, word->wait);
            heard.size = larger(heard.size, word->size);
            heard.stake = larger(heard.stake, word->stake);
        }
        heard.wait = most(heard.wait - 1, 0);
        heard.size *= FADING;
        /* It now hears less, which must not raise the mark that it has to meet. */
        if (bus->partly_stopped) heard.size = larger(heard.size, own.size);
        bus->news = heard;
    }
}

/* A plan that is late is thrown away, so it does not matter that each group goes by its own clock. */
bool is_late(const Loop *s) {
    struct timespec now;
    if (!s->stopping->deadline) return false;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec > s->stopping->deadline;
}

/* Lets the holder stop if it may. */
void release(const Loop *s, int64_t k, bool late) {
    const Bus *bus = s->stopping->bus + k;
    if (s->judged && !bus->kept && (bus->news.wait == 0 || late)) s->stopping->stopped[k] = true;
}

static bool all_gone(const News *news, int64_t first, int64_t end) {
    RANGE(i, first, end)
        if (!news->gone[news->speakers[i]]) return false;
    return true;
}

static void note_departures(const Loop *s, int64_t k) {
    const News *news = s->news;
    const Owners *o = s->owners;
    Bus *bus = s->stopping->bus + k;
    int64_t gone = 0;
    RANGE(link, news->first_link[k], news->first_link[k + 1]) gone += news->gone[news->sender[link]];
    if (s->on_copies && gone && !bus->partly_stopped)
        RANGE(e, o->bounds[k], o->bounds[k + 1]) o->anchor[e] = o->z[e];
    bus->partly_stopped = gone > 0;
    s->stopping->done[k] = gone == news->first_link[k + 1] - news->first_link[k];
}

/* Marks the holders in the patches of the owners that are at work. */
static void note_needs(const Loop *s) {
    const News *news = s->news;
    EACH(k, news->known) news->wanted[k] = false;
    EACH(k, s->owners->buses) {
        if (s->stopping->done[k]) continue;
        RANGE(link, news->first_link[k], news->first_link[k + 1]) news->wanted[news->sender[link]] = true;
    }
    EACH(k, s->owners->buses) s->stopping->bus[k].needed = news->wanted[news->own[k]];
}

/* Takes note of who is gone. True if all the group's owners are done. */
static bool note_all(const Loop *s) {
    const News *news = s->news;
    bool any_at_work = false;
    EACH(k, s->owners->buses) {
        if (!s->stopping->done[k]) note_departures(s, k);
        any_at_work |= !s->stopping->done[k];
    }
    note_needs(s);
    for (Peer *peer = news->peer; peer < news->peer + news->peers; peer++) {
        const bool is_own_group = peer->first_told == peer->end_told;
        const bool all_left =
            all_gone(news, peer->first_told, peer->end_told) && all_gone(news, peer->first_heard, peer->end_heard);
        peer->in_touch = is_own_group || !all_left;
    }
    return !any_at_work;
}

bool all_done(const Loop *s) {
    const News *news = s->news;
    bool any_left = false;
    EACH(k, news->known) {
        if (news->gone[k] || !news->word[k].left) continue;
        news->gone[k] = any_left = true;
    }
    return any_left && note_all(s);
}

/* A bus that is gone from the start has left an earlier solve, of which this one goes on. */
void start_stopping(const Loop *s) {
    const Stopping *stopping = s->stopping;
    const News *news = s->news;
    bool any_gone = false;
    EACH(k, s->owners->buses) {
        stopping->stopped[k] = news->gone[news->own[k]];
        stopping->done[k] = false;
        /* It takes the farthest reach to hear from all who might object. */
        const double wait = stopping->stopped[k] ? 0 : stopping->rule.far;
        stopping->bus[k] = (Bus){.news.wait = wait, .earlier_residual = INFINITY, .needed = true};
    }
    EACH(k, news->known) {
        news->word[k] = (Word){0};
        any_gone |= news->gone[k];
    }
    if (news->fate)
        EACH(link, news->first_link[s->owners->buses]) news->last_heard[link] = (Word){.wait = stopping->rule.near};
    EACH(p, news->peers) news->peer[p].in_touch = true;
    if (any_gone) note_all(s);
}

/* ---- A bus's verdict on itself. `gap` and `dual` are over its own entries ---- */

/* A multiplier that dwarfs the plan, as at a bound that gives way, needs only to be accurate beside itself. */
static double dual_beside_forces(const Owners *o, int64_t first, int64_t count, const double *dual, double size) {
    const double *rho = o->rho + first;
    const double *u = o->u + first;
    const double *unit = o->residual_unit + first;
    const double per_force = 1 / (DWARFING * size);
    int64_t strongest = 0;
    EACH(i, count) strongest = raised(strongest, rho[i] * u[i] * unit[i]);
    const double beside = most(SPILLED * of_magnitude(strongest) * per_force, 1);
    int64_t found = 0;
    EACH(i, count) found = raised(found, dual[i] * unit[i] / most(fabs(rho[i] * u[i] * unit[i]) * per_force, beside));
    return of_magnitude(found);
}

/* As a residual. A solve that has taken long is a slow one, and has many moves like its last still to come. */
static double first_input_error(const Loop *s, int64_t k, const double *gap, const double *dual, double size) {
    const Owners *o = s->owners;
    double found = 0;
    EACH(i, o->input_starts[k + 1] - o->input_starts[k]) {
        const int64_t e = o->bounds[k] + i;
        const double error = fabs(gap[i]) + dual[i] / o->rho[e] * (STILL_TO_COME * s->iteration);
        const bool has_range = !(o->kind[e] & FLOATING) && o->given_lower[e] < o->given_upper[e];
        const double half = most((o->given_upper[e] - o->given_lower[e]) / 2, o->bound_scale[e]); /* not a move limit */
        found = larger(found, error * larger(has_range ? size / half : 0, o->per_size_unit[e]));
    }
    return found / INPUT_ERROR;
}

/* How far the bus is outside its hard constraints, over their size. */
static double hard_gap(const Owners *o, int64_t first, int64_t count, const double *gap, double least_bound) {
    double found = 0;
    EACH(i, count)
        if (o->kind[first + i] & HARD) found = larger(found, gap[i] / bound_size(o, first + i, least_bound));
    return found;
}

/* A holder of copies that has stopped no longer makes them obey the dynamics. So an owner whose entries then drift far
 * reports that as its primal residual, and its plan as inaccurate. */
static double drift(const Owners *o, int64_t first, int64_t count) {
    int64_t found = 0;
    RANGE(e, first, first + count) found = raised(found, (o->z[e] - o->anchor[e]) * o->per_residual_unit[e]);
    return of_magnitude(found);
}

/* In rounds: `near`, and one more for each factor of 2 by which the bus is off, up to `far`. Where the two are one,
 * all within it must wait. A bus calls, and may stop, in every other round, so an even reach takes one round more. */
static double reach(const Rule *rule, double residual, double allowed) {
    int ours;
    int theirs;
    if (rule->near >= rule->far || !isfinite(residual + allowed)) return rule->far | 1;
    frexp(residual, &ours);
    frexp(allowed, &theirs);
    return least(rule->near + most(ours - theirs, 0), rule->far);
}

/* Where there is no solution, the primal residual settles at the gap between the equations and the bounds. */
static bool has_stalled(Bus *bus, int64_t iteration, double primal) {
    if (iteration % WINDOW == 0) {
        bus->stalled = fabs(primal - bus->earlier_residual) < (1 - HEADWAY) * primal;
        bus->earlier_residual = primal;
    }
    return bus->stalled;
}

/* Sets the penalties of the hard constraints, from the largest size or force on a soft bound that the bus has heard of
 * during this solve; and notes by how much they have given way. */
static void hold_hard_constraints(const Loop *s, int64_t k) {
    const Owners *o = s->owners;
    const Stopping *stopping = s->stopping;
    Word *news = &stopping->bus[k].news;
    const double least_bound = most(SMALLEST_BOUND * news->size, stopping->least_bound[k]);
    double beyond[2] = {0, 0}; /* the constraints, and the terminal set */
    news->stake = larger(news->stake, news->size);
    RANGE(e, o->bounds[k], o->bounds[k + 1])
        if (o->kind[e] & SOFT)
            news->stake = larger(news->stake, SOFT_STAKE * o->rho[e] * o->u[e] * o->residual_unit[e]);
    RANGE(e, o->bounds[k], o->bounds[k + 1]) {
        if (!(o->kind[e] & HARD)) continue;
        const bool at_rest = o->kind[e] & AT_REST;
        const double excess =
            most(most(o->lower[e] - o->z[e], o->z[e] - o->upper[e]), o->shortfall ? o->shortfall[e] : 0);
        o->penalty[e] = ELASTIC * news->stake * o->per_residual_unit[e] *
                        (at_rest             ? REST_ELASTIC
                         : o->kind[e] & FIRM ? FIRM_ELASTIC
                                             : 1);
        if (excess > 0) beyond[at_rest] = most(excess / bound_size(o, e, least_bound), beyond[at_rest]);
    }
    stopping->violation[k] = beyond[0] > MET ? beyond[0] : 0;
    stopping->unrest[k] = beyond[1] > MET ? beyond[1] : 0;
}

/* The figures become the bus's results if this was its last iteration. */
void judge(const Loop *s, int64_t k, double primal, const double *gap, const double *dual) {
    const Owners *o = s->owners;
    const Stopping *stopping = s->stopping;
    const Rule *rule = &stopping->rule;
    const int64_t first = o->bounds[k];
    const int64_t count = o->bounds[k + 1] - first;
    Bus *bus = stopping->bus + k;

    stopping->size[k] = larger(largest_product(o->z + first, o->per_size_unit + first, count), bus->least_size);
    const double size = bus->news.size = larger(bus->news.size, stopping->size[k]);
    const double allowed = rule->tolerance ? rule->tolerance : rule->accuracy * size;
    stopping->dual[k] = rule->hard ? dual_beside_forces(o, first, count, dual, size)
                                   : largest_product(dual, o->residual_unit + first, count);
    double residual = larger(primal, stopping->dual[k]);
    if (rule->applied && !rule->tolerance) residual = larger(residual, first_input_error(s, k, gap, dual, size));

    const double share = bus->settled ? 1 : rule->hard ? SETTLING_IF_HARD : SETTLING;
    bool unsettled = residual > share * allowed; /* not where the numbers have overflowed, which nothing can mend */
    if (rule->hard) {
        unsettled &= !rule->budget || s->iteration < rule->budget;
        unsettled = unsettled || hard_gap(o, first, count, gap, SMALLEST_BOUND * size) > share * MET;
        hold_hard_constraints(s, k);
    }
    if (rule->gives_up) unsettled &= !has_stalled(bus, s->iteration, primal);
    bus->settled = !unsettled;
    bus->call = unsettled ? 1 + reach(rule, residual, allowed) : 0;

    const double drifted = s->on_copies && bus->partly_stopped ? drift(o, first, count) : 0;
    stopping->primal[k] = larger(primal, drifted);
    stopping->accurate[k] = residual <= allowed && drifted <= MOST_DRIFT * allowed;
    stopping->usable[k] = stopping->primal[k] <= USELESS * size;
    stopping->iterations[k] = s->iteration;
    stopping->messages[k] = stopping->fan_in[k] * s->rounds_to_holders + stopping->fan_out[k] * s->rounds_to_owners;
}

/* The group's largest residuals. A bus that is done counts with its last. */
void record_iteration(Loop *s) {
    const Stopping *stopping = s->stopping;
    int64_t primal = 0;
    int64_t dual = 0;
    EACH(k, s->owners->buses) {
        primal = raised(primal, stopping->primal[k]);
        dual = raised(dual, stopping->dual[k]);
    }
    stopping->history[2 * s->judged] = of_magnitude(primal);
    stopping->history[2 * s->judged + 1] = of_magnitude(dual);
    s->judged++;
}
