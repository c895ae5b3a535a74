/* A round: the frames to and from other groups, and the owners' sums.
 *
 * A frame has the words of the buses near the peer, and then one or two rows of values in an order that was agreed at
 * set-up. In place of a value that was lost, or that a peer no longer sends, the last one stands.
 */
#include "internal.h"

#define PER_WORD ((int64_t)(sizeof(Word) / sizeof(double)))

/* What a holder tells the owners: its response, or its share of t, or of the squares. */
INLINE const double *told_values(const Loop *s, int64_t row) {
    const Columns *c = s->columns;
    return row ? c->squares : s->on_copies ? c->t : c->v;
}

static void write_frame(const Loop *s, Peer *peer, enum Need way) {
    const News *news = s->news;
    const Route *route = s->route;
    double *frame = news->frames + peer->outbox;
    double *next = frame;
    RANGE(i, peer->first_told, peer->end_told) {
        memcpy(next, news->word + news->speakers[i], sizeof(Word));
        next += PER_WORD;
    }
    EACH(row, s->rows) {
        const double *offered = route->heard + row * route->positions;
        const double *told = told_values(s, row);
        if (way == TO_HOLDERS)
            RANGE(i, peer->first_arriving, peer->end_arriving) *next++ = offered[route->arriving[i]];
        else
            RANGE(i, peer->first_leaving, peer->end_leaving) {
                const int32_t slot = route->leaving[i];
                *next++ = s->on_copies ? s->columns->share[slot] * told[slot] : told[slot];
            }
    }
    const int64_t values =
        way == TO_HOLDERS ? peer->end_leaving - peer->first_leaving : peer->end_arriving - peer->first_arriving;
    peer->sent = next - frame;
    peer->due = PER_WORD * (peer->end_heard - peer->first_heard) + s->rows * values;
}

static void read_frame(const Loop *s, const Peer *peer, enum Need way) {
    const News *news = s->news;
    const Route *route = s->route;
    const double *next = news->frames + peer->inbox;
    RANGE(i, peer->first_heard, peer->end_heard) {
        memcpy(news->word + news->speakers[i], next, sizeof(Word));
        next += PER_WORD;
    }
    EACH(row, s->rows) {
        double *heard = route->heard + row * route->positions;
        double *arrived = route->arrived + row * route->arrivals;
        const int64_t landing = route->first_landing;
        if (way == TO_HOLDERS)
            RANGE(i, landing + peer->first_leaving, landing + peer->end_leaving) {
                if (!(route->unheard && route->unheard[i])) heard[i] = *next;
                next++;
            }
        else
            RANGE(i, peer->first_arriving, peer->end_arriving) {
                if (!(route->unsent && route->unsent[i] && row == 0))
                    arrived[i] = *next; /* the squares are sent until they arrive */
                next++;
            }
    }
}

void send_round(Loop *s, enum Need way, int64_t rows) {
    s->rows = rows;
    if (way == TO_HOLDERS) s->rounds_to_holders++;
    else s->rounds_to_owners++;
    tell_news(s);
    for (Peer *peer = s->news->peer; peer < s->news->peer + s->news->peers; peer++) {
        if (peer->in_touch) write_frame(s, peer, way);
        else peer->sent = peer->due = 0;
    }
}

/* On lossy links, a holder that has left repeats its last values until they arrive. Its last frame stands for that. */
void receive_round(const Loop *s, enum Need way) {
    const bool repeated = way == TO_OWNERS && s->route->unsent;
    for (const Peer *peer = s->news->peer; peer < s->news->peer + s->news->peers; peer++)
        if (peer->in_touch || repeated) read_frame(s, peer, way);
    if (s->judged) hear_news(s);
}

/* In the order of the source buses, so that the grouping changes no bit. `share` and `bus` may be null. */
INLINE void add_stretches(const Route *route, int64_t row, const double *values, const float *share, const Bus *bus) {
    double *restrict sums = route->sums + row * route->positions;
    const double *arrived = route->arrived + row * route->arrivals;
    for (const Stretch *each = route->stretch; each < route->stretch + route->stretches; each++) {
        if (each->holder < 0) {
            RANGE(i, each->first, each->first + each->count) sums[route->arriving[i]] += arrived[i];
        } else if (!bus || bus[each->holder].needed) {
            for (int64_t slot = each->first, left = each->count; left; slot += each->stride, left--)
                sums[route->index[slot]] += share ? share[slot] * values[slot] : values[slot];
        }
    }
}

void slsdist_sum(Route *route, const double *values) {
    EACH(i, route->positions) route->sums[i] = 0;
    add_stretches(route, 0, values, NULL, NULL);
}

/* Only the sums of the owners that are at work mean anything. */
void add_up(const Loop *s) {
    const Route *route = s->route;
    const int64_t *bounds = s->owners->bounds;
    EACH(row, s->rows) {
        double *sums = route->sums + row * route->positions;
        EACH(bus, s->owners->buses)
            if (!s->stopping->done[bus])
                RANGE(e, bounds[bus], bounds[bus + 1]) sums[e] = 0;
        if (s->on_copies) add_stretches(route, row, told_values(s, row), s->columns->share, s->stopping->bus);
        else add_stretches(route, row, told_values(s, row), NULL, s->stopping->bus);
    }
}
