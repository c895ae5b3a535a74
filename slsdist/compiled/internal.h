/* What the planner's C files share among themselves. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "interface.h"

#pragma GCC visibility push(hidden)

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) for (int64_t i = 0, i##_end = (count); i < i##_end; i++)
#define RANGE(i, first, end) for (int64_t i = (first), i##_end = (end); i < i##_end; i++)

#ifdef __AVX2__
#define WIDEST 4
#else
#define WIDEST 2
#endif

#define SMALLEST_SIZE                                                                               \
    1e-150 /* of a solution: a plant that settles gets below this, where numbers begin to underflow \
            */

INLINE double least(double a, double b) { return a < b ? a : b; }
INLINE double most(double a, double b) { return a > b ? a : b; }

/* A NaN stays one. */
INLINE double clipped(double x, double low, double high) { return least(high, most(low, x)); }

/* The bits of |x| sort as the magnitudes do, with NaN last. So their largest loses no NaN, and suits vector units. */
INLINE int64_t magnitude(double x) {
    int64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits & INT64_MAX;
}

INLINE double of_magnitude(int64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

INLINE int64_t raised(int64_t so_far, double x) { return magnitude(x) > so_far ? magnitude(x) : so_far; }

/* The larger magnitude, or NaN if either is. */
INLINE double larger(double a, double b) { return of_magnitude(raised(magnitude(a), b)); }

INLINE double largest_product(const double *a, const double *b, int64_t count) {
    int64_t found = 0;
    EACH(i, count) found = raised(found, a[i] * b[i]);
    return of_magnitude(found);
}

/* The first iteration of consensus is not relaxed, since it may start from copies that obey no dynamics. */
INLINE double relaxation(const Loop *s) { return s->on_copies && s->iteration == 1 ? 1.0 : s->relaxation; }

/* team.h, for each width */
typedef struct {
    void (*factor)(Columns *, Team *);
    void (*keep_feedback)(Columns *, const Team *);
    void (*follow_feedback)(Columns *, const Team *);
    void (*reweigh)(const Loop *, Team *);
    void (*step)(const Loop *, Team *, bool keep_squares);
} TeamSteps;
extern const TeamSteps wide_team, single_team;

/* holders.c */
void start_holders(const Loop *s);
void column_steps(const Loop *s, bool reweigh, bool keep_squares);

/* messages.c */
void send_round(Loop *s, enum Need way, int64_t rows);
void receive_round(const Loop *s, enum Need way);
void add_up(const Loop *s);

/* owners.c */
void start_owners(const Loop *s);
bool row_steps(const Loop *s);
void accept_waiting(const Loop *s);
void conclude(const Loop *s);
double gradient(const Owners *o, const double *z, int64_t entry);
double bound_size(const Owners *o, int64_t entry, double least_residual);

/* penalties.c */
bool balances(const Loop *s);
bool adapts(const Loop *s);
bool relaxes(const Loop *s);
void update_penalties(const Loop *s, int64_t bus, const double *move);

/* rates.c */
bool follow_rates(const Owners *o, int64_t bus, const double *unbounded, double *next);

/* shared.c */
void start_shared(const Loop *s);
void offer_parts(const Loop *s);
void sum_parts(const Shared *shared);
void take_sums(const Loop *s);
void add_shared(const Loop *s);

/* stopping.c */
void start_stopping(const Loop *s);
void tell_news(const Loop *s);
void hear_news(const Loop *s);
void release(const Loop *s, int64_t bus, bool late);
bool is_late(const Loop *s);
bool all_done(const Loop *s);
void judge(const Loop *s, int64_t bus, double primal, const double *gap, const double *dual);
void record_iteration(Loop *s);

#pragma GCC visibility pop
