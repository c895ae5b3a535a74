/* A limit that many buses share, as one more holder in consensus.
 *
 * Its owner has an entry for its value, with the bounds, as for any linear constraint. The equation for that value is
 * held by all its buses together: each has copies of its own entries in it. Projecting them takes sums along a tree.
 *
 * While that goes on, none of those buses may stop. So the sums also carry their news, and they are released together.
 */
#include "internal.h"

const double SHARED_SHARE = 0.4; /* of an entry, beside the 1 of its own bus's copy */

enum { UNMET, STIFFNESS, GAP }; /* the sums of each stage */
enum { WAIT, SIZE, STAKE, LATE };

/* Negative for a measured state, which is no copy. */
INLINE int64_t entry_of(const SharedTerm *term, int64_t stage) {
    const int64_t from = stage - (term->measured >= 0);
    return from < 0 ? -1 : term->first + from * term->stride;
}

INLINE double *sums_of(const Loop *s, const SharedTerm *term, int64_t stage) {
    return s->shared->parts + term->node * s->shared->width + (GAP + 1) * stage;
}

INLINE double *news_of(const Shared *h, int64_t k) { return h->parts + (h->nodes + k) * h->width; }

/* Each node's own part of the sums. As in `reweigh`, a multiplier stays as it is when its penalty changes. */
void offer_parts(const Loop *s) {
    const Shared *h = s->shared;
    const Owners *o = s->owners;
    memset(h->parts, 0, sizeof(double) * (h->nodes + h->buses) * h->width);
    EACH(j, h->terms) {
        const SharedTerm *term = h->term + j;
        const double a = h->coefficient[j];
        EACH(k, o->horizon) {
            const int64_t e = entry_of(term, k);
            const int64_t at = k * h->terms + j;
            const double z = e < 0 ? o->x0[term->measured] : o->z[e];
            const double weight = e < 0 ? INFINITY : SHARED_SHARE * o->rho[e] * o->per_total[e];
            double *sums = sums_of(s, term, k);
            if (e < 0) h->t[at] = z;
            else if (s->iteration > 1) h->t[at] = z + (h->t[at] - z) * (h->weight[at] / weight);
            h->weight[at] = weight;
            sums[UNMET] += a * (2 * z - h->t[at]);
            sums[STIFFNESS] += a * a / weight;
            sums[GAP] += a * z;
        }
    }
    const bool late = is_late(s);
    EACH(k, h->buses) {
        const Word own = s->stopping->bus[h->bus[k]].news;
        const double news[] = {[WAIT] = own.wait, [SIZE] = own.size, [STAKE] = own.stake, [LATE] = late};
        memcpy(news_of(h, k), news, sizeof news);
    }
}

/* For a group that has the whole of its trees. messaging/trees.py does the same with other groups. */
void sum_parts(const Shared *h) {
    EACH(link, h->links) {
        const double *child = h->parts + h->child[link] * h->width;
        double *parent = h->parts + h->parent[link] * h->width;
        if (h->parent[link] < h->nodes)
            EACH(i, h->width) parent[i] += child[i];
        else
            EACH(i, LATE + 1) parent[i] = larger(parent[i], child[i]);
    }
    for (int64_t link = h->links - 1; link >= 0; link--)
        memcpy(h->parts + h->child[link] * h->width, h->parts + h->parent[link] * h->width, sizeof(double) * h->width);
}

/* From the whole sums: the copies' step, and whether the buses go on. */
void take_sums(const Loop *s) {
    Shared *h = s->shared;
    const Owners *o = s->owners;
    const double *news = news_of(h, 0);
    double *squares = s->route->sums + s->route->positions;
    h->open = news[WAIT] > 0 && !news[LATE];
    EACH(k, h->buses) {
        s->stopping->bus[h->bus[k]].news = (Word){.wait = news[WAIT], .size = news[SIZE], .stake = news[STAKE]};
        s->stopping->bus[h->bus[k]].kept = h->open;
    }
    EACH(j, h->terms) {
        const SharedTerm *term = h->term + j;
        double *largest = s->columns->disagreement + term->bus;
        RANGE(k, term->measured >= 0, o->horizon) {
            const int64_t e = entry_of(term, k);
            const int64_t at = k * h->terms + j;
            const double *sums = sums_of(s, term, k);
            const double change = h->coefficient[j] / h->weight[at] * sums[UNMET] / sums[STIFFNESS];
            const double disagreement = o->z[e] - h->t[at] - change;
            h->t[at] += relaxation(s) * disagreement;
            *largest = larger(*largest, disagreement * o->per_residual_unit[e]);
            squares[e] += SHARED_SHARE * disagreement * disagreement;
            if (term->is_value) h->gap[e] = h->open ? sums[GAP] / h->coefficient[j] : 0;
        }
    }
}

/* After the other holders' shares of t. */
void add_shared(const Loop *s) {
    const Shared *h = s->shared;
    EACH(j, h->terms)
        RANGE(k, h->term[j].measured >= 0, s->owners->horizon)
            s->route->sums[entry_of(h->term + j, k)] += SHARED_SHARE * h->t[k * h->terms + j];
}

void start_shared(const Loop *s) {
    Shared *h = s->shared;
    h->open = !s->stopping->stopped[h->bus[0]];
    EACH(k, h->buses) s->stopping->bus[h->bus[k]].kept = h->open;
}
