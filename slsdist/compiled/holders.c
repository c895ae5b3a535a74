/* The column steps of a group's buses, team by team. */
#include "internal.h"

const int64_t SAVED_EVERY = 8;

/* Patches overlap, so t may keep multipliers that cancel each other, long after the solution is zero. A solution counts
 * as no smaller than this share of them, or their rounding errors would keep a solve from ending. */
#define ROUNDING_IN_T 1e-6

static const TeamSteps *steps_of(const Team *team) { return team->lanes == 1 ? &single_team : &wide_team; }

void slsdist_find_feedback(Columns *c) {
    for (Team *team = c->team; team < c->team + c->teams; team++) {
        team->stale = c->stages;
        steps_of(team)->factor(c, team);
        steps_of(team)->keep_feedback(c, team);
    }
}

static void allow_for_rounding(const Loop *s, const Team *team) {
    const Columns *c = s->columns;
    EACH(lane, team->lanes) {
        if (team->bus[lane] < 0) continue;
        Bus *bus = s->stopping->bus + team->bus[lane];
        int64_t largest = 0;
        for (int64_t slot = team->first_slot + lane; slot < team->end_slot; slot += team->lanes)
            largest = raised(largest, c->t[slot] * c->unit[slot]);
        bus->least_size = larger(bus->least_size, ROUNDING_IN_T * of_magnitude(largest));
    }
}

/* Takes up the measured states and the known disturbances. A response starts as the best one without constraints. */
void start_holders(const Loop *s) {
    Columns *c = s->columns;
    const Route *route = s->route;
    int64_t push = 0;
    for (const Team *team = c->team; team < c->team + c->teams; team++) {
        RANGE(slot, team->first_slot, team->end_slot) c->v[slot] = 0;
        for (; push < c->pushes && c->pushed[push] < team->end_slot; push++)
            c->v[c->pushed[push]] = route->heard[route->index[c->pushed[push]]];
        if (!s->on_copies) steps_of(team)->follow_feedback(c, team);
        else if (s->warm) allow_for_rounding(s, team);
    }
}

static bool is_at_work(const Loop *s, const Team *team) {
    EACH(lane, team->lanes)
        if (team->bus[lane] >= 0 && !s->stopping->stopped[team->bus[lane]]) return true;
    return false;
}

/* Takes the marks off the holders that are at work. One that hears from other groups keeps its mark. */
static bool has_new_penalties(const Loop *s, const Team *team) {
    bool any = false;
    EACH(lane, team->lanes) {
        const int64_t bus = team->bus[lane];
        if (bus < 0 || s->stopping->stopped[bus]) continue;
        uint8_t *mark = s->news->reweighs + s->news->own[bus];
        any |= *mark;
        *mark = s->news->hears_frames[bus];
    }
    return any;
}

/* A holder takes up new penalties before it may stop, since its t stands for a multiplier at its owners' penalties. */
void column_steps(const Loop *s, bool reweigh, bool keep_squares) {
    Columns *c = s->columns;
    const bool late = is_late(s);
    EACH(k, s->owners->buses) s->stopping->bus[k].call = 0; /* it was told, also where the whole team has stopped */
    for (Team *team = c->team; team < c->team + c->teams; team++) {
        if (!is_at_work(s, team)) continue;
        if (reweigh && has_new_penalties(s, team)) steps_of(team)->reweigh(s, team);
        EACH(lane, team->lanes)
            if (team->bus[lane] >= 0) release(s, team->bus[lane], late);
        if (is_at_work(s, team)) steps_of(team)->step(s, team, keep_squares);
    }
}
