/* ADMM for a group of buses, by responses or by consensus.
 *
 * The loop is a coroutine. It returns where it needs Python, and the next call goes on from there. A group that has no
 * peers, and whose row steps all have a closed form, thus makes a whole plan in one call.
 */
#include "internal.h"

const int64_t LANES = WIDEST;

/* Returns, and leaves a case of the loop's `switch` at which to resume. No local variable outlives it. */
#define PAUSE(need)              \
    do {                         \
        s->resume_at = __LINE__; \
        return need;             \
    case __LINE__:;              \
    } while (false)

#define ROUND(way, rows)               \
    do {                               \
        send_round(s, way, rows);      \
        if (s->has_frames) PAUSE(way); \
        receive_round(s, way);         \
    } while (false)

#define TAKE_ROW_STEPS()       \
    do {                       \
        if (row_steps(s)) {    \
            PAUSE(ROW_STEPS);  \
            accept_waiting(s); \
        }                      \
    } while (false)

enum Need slsdist_advance(Loop *s) {
    switch (s->resume_at) {
    default:
        s->iteration = s->judged = s->relaxed_at = s->rounds_to_holders = s->rounds_to_owners = s->rounds_in_trees = 0;
        start_stopping(s);
        start_owners(s);
        if (s->shared) start_shared(s);
        if (s->on_copies) ROUND(TO_HOLDERS, 1); /* a response needs only its own bus's state and disturbances */
        start_holders(s);
        ROUND(TO_OWNERS, 1);
        add_up(s);
        if (s->shared) add_shared(s);
        if (s->coupled && s->on_copies) PAUSE(COUPLING);
        TAKE_ROW_STEPS();

        while (s->iteration < s->stopping->rule.last_iteration) {
            /* The second row has the penalties. On lossy links every message repeats them. */
            ROUND(TO_HOLDERS, 1 + (adapts(s) || s->route->unheard));
            if (relaxes(s)) s->relaxed_at = s->iteration;
            s->iteration++;
            column_steps(s, s->rows == 2, balances(s));

            ROUND(TO_OWNERS, 1 + balances(s)); /* the second row has the squares of the disagreements */
            if (all_done(s)) break;
            add_up(s);
            if (s->shared && s->shared->open) {
                offer_parts(s);
                if (s->shared->has_frames) {
                    PAUSE(SUMS);
                } else {
                    sum_parts(s->shared);
                    s->rounds_in_trees += s->shared->rounds;
                }
                take_sums(s);
            }
            if (s->shared) add_shared(s);
            if (s->coupled) PAUSE(COUPLING);
            TAKE_ROW_STEPS();
            record_iteration(s);
            if (s->iteration % s->progress_every == 0) PAUSE(PROGRESS);
        }
    }
    conclude(s);
    return FINISHED;
}

int slsdist_has_avx2(void) {
#ifdef __x86_64__
    return __builtin_cpu_supports("avx2");
#else
    return 0;
#endif
}
