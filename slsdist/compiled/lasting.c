/* Tells the lasting part of some errors from their noise, with no knowledge of either's size.
 *
 * Each signal keeps the mean of its errors since their level last changed. A change is found as in a generalized
 * likelihood ratio test: the latest few errors agree with each other, and differ from that mean by more than chance.
 * The mean counts only as far as it differs from zero by more than chance too. So noise and single pushes leave the
 * estimate at zero, a large load is taken up in two steps, and a small one once it has shown for long enough.
 */
#include "internal.h"

#define RECENT 16        /* errors, within which a change is looked for */
#define LONGEST 200      /* errors, beyond which a mean forgets */
#define CHANGE 3.4       /* standard errors, where the noise is known */
#define LASTING 3.1      /* likewise */
#define SLOW 0.03        /* the share of a new sample in one estimate of the noise */
#define FAST 0.25        /* and in the other */
#define LONE 6.0         /* times the usual square of a change: the most that one counts as */
#define QUIETER 50.0     /* the factor by which the fast estimate must be smaller, in order to count */
#define AMONG_PUSHES 3.9 /* standard errors, for both, where there is no steady noise */
#define SURE                                                                                                          \
    150.0          /* times its scatter: a run this large, that also dwarfs all noise so far, is a load however short \
                    */
#define STILL 1e-3 /* of the noise: a change that is smaller shows that there is none */
#define ROUNDING 1e-12 /* of the values whose difference an error is */

/* One signal's column of the history.
 * seen: the number of errors. length, mean, scatter: the number, mean and variance of those since the last change.
 * slow, fast: the variance of the noise. recent: the latest error comes first. */
typedef struct {
    double seen, length, mean, scatter, slow, fast;
    double recent[RECENT];
} History;

#define ROWS ((int64_t)(sizeof(History) / sizeof(double)))
const int64_t HISTORY_ROWS = ROWS;

static History column(const double *rows, int64_t signals, int64_t k) {
    double numbers[ROWS];
    History h;
    EACH(i, ROWS) numbers[i] = rows[i * signals + k];
    memcpy(&h, numbers, sizeof h);
    return h;
}

static double square(double x) { return x * x; }

/* Near the square of the quantile of Student's t that is as rare. Few errors tell little of their variance. */
static double student(double standard_errors, double freedom) {
    return most(freedom, 1) * expm1(square(standard_errors) / most(freedom, 1));
}

/* Where errors have stood still, what looks like noise is rare pushes. */
static bool has_stood_still(const History *h) {
    EACH(i, RECENT - 1)
        if (h->seen > i + 1 && square(h->recent[i + 1] - h->recent[i]) <= square(STILL) * h->slow) return true;
    return false;
}

/* Whether the evidence is beyond the square of what chance may add to one error, in a run of that length and scatter.
 * If so, it returns that share of the evidence, and else 1. Among pushes, a run must vouch for itself. */
static double by_chance(const History *h, bool among_pushes, double evidence, double standard_errors, double scatter,
                        double length) {
    const double noise = least(h->slow, QUIETER * h->fast);
    double chance;
    if (evidence <= 0) return 1;
    if (among_pushes) chance = least(student(AMONG_PUSHES, length - 1) * scatter, SURE * (SURE * scatter + noise));
    else if (evidence <= square(standard_errors) * noise) return 1; /* Student's quantile is larger still */
    else chance = student(standard_errors, least(h->seen - 1, 2 / SLOW)) * most(noise, scatter / 2);
    return evidence > chance ? chance / evidence : 1;
}

/* Begins the mean again from the latest errors that most clearly differ from it, if any do. */
static void find_change(History *h) {
    const History all = *h;
    const bool among_pushes = has_stood_still(h);
    double sum = 0;
    double squares = 0;
    double clearest = 0;
    for (int64_t count = 2; count <= RECENT && count < all.length; count++) {
        const double relative = all.recent[count - 1] - all.recent[0];
        sum += relative;
        squares += square(relative);
        const double mean = sum / count + all.recent[0];
        const double scatter = (squares - count * square(sum / count)) / (count - 1);
        const double evidence = square(mean - all.mean) * count * all.length / (all.length - count);
        if (evidence <= clearest || !(by_chance(&all, among_pushes, evidence, CHANGE, scatter, count) < 1)) continue;
        clearest = evidence;
        h->length = count;
        h->mean = mean;
        h->scatter = scatter;
    }
}

static void add_error(History *h, double error) {
    memmove(h->recent + 1, h->recent, sizeof(double) * (RECENT - 1));
    h->recent[0] = error;
    h->seen++;
    /* The noise shows in the changes. One that dwarfs both the usual ones and the next is a lone jump, and is cut down.
     */
    const double latest = square(h->recent[1] - h->recent[0]) / 2;
    const double before = square(h->recent[2] - h->recent[1]) / 2;
    const double sample = h->seen > 2 ? least(before, LONE * most(latest, h->slow)) : 0;
    const double at_first = 1 / most(h->seen - 2, 1);
    h->slow += most(SLOW, at_first) * (sample - h->slow);
    h->fast += most(FAST, at_first) * (sample - h->fast);
    h->length = least(h->length + 1, LONGEST);
    h->scatter =
        h->scatter + (h->length > 1) * square(error - h->mean) / h->length - h->scatter / most(h->length - 1, 1);
    h->mean += (error - h->mean) / h->length;
    find_change(h);
}

void slsdist_remember(double *rows, int64_t signals, const double *errors, const double *sizes) {
    EACH(k, signals) {
        if (!isfinite(errors[k])) continue;
        double numbers[ROWS];
        History h = column(rows, signals, k);
        add_error(&h, fabs(errors[k]) > ROUNDING * fabs(sizes[k]) ? errors[k] : 0);
        memcpy(numbers, &h, sizeof h);
        EACH(i, ROWS) rows[i * signals + k] = numbers[i];
    }
}

void slsdist_certainty(const double *rows, int64_t signals, double *certainty) {
    EACH(k, signals) {
        const History h = column(rows, signals, k);
        const double evidence = h.seen > 1 ? square(h.mean) * h.length : 0;
        certainty[k] = 1 - square(by_chance(&h, has_stood_still(&h), evidence, LASTING, h.scatter, h.length));
    }
}
