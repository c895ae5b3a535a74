/* The row step of an input that is tied to its last: by a limit on its rate, a cost on its change, or a block.
 *
 *     minimise    the sum over the steps of  w (u - unbounded)^2 / 2 + on_changes (u - the last u)^2 / 2
 *     subject to  lower <= u <= upper,  and  |u - the last u + input_step| <= rate
 *
 * Dynamic programming solves this chain exactly. The least cost so far is convex and piecewise quadratic in the latest
 * input, so its derivative is a rising line through a few *knots*, which goes straight down and up at its ends. Each
 * step adds at most two knots. A knot also has the best input of the step before, by which the answer is traced back.
 */
#include "internal.h"

typedef struct {
    const Knot *first, *end;
} Line;

typedef struct {
    double low, high;
} Interval;

static Knot between(const Knot *a, const Knot *b, double share) {
    return (Knot){
        .input = a->input + share * (b->input - a->input),
        .slope = a->slope + share * (b->slope - a->slope),
        .before = a->before + share * (b->before - a->before),
    };
}

static double input_at(Line line, double slope) {
    const Knot *after = line.first;
    while (after < line.end && after->slope < slope) after++;
    if (after == line.first) return after->input;
    if (after == line.end) return after[-1].input;
    return between(after - 1, after, (slope - after[-1].slope) / (after->slope - after[-1].slope)).input;
}

/* Where the line is upright at that input, this is its top if `from_above`, and else its foot. */
static Knot knot_at(Line line, double input, bool from_above) {
    const Knot *after = line.first;
    while (after < line.end && (from_above ? after->input <= input : after->input < input)) after++;
    Knot found = after == line.first ? *after : after[-1];
    if (after > line.first && after < line.end)
        found = between(after - 1, after, (input - after[-1].input) / (after->input - after[-1].input));
    found.input = input;
    return found;
}

/* The line after one more change, before the new input's own cost. At each slope, the change is the one that has it. */
static Knot *add_change(Line line, Interval change, double curvature, Knot *out) {
    const Interval slope = {curvature * change.low, curvature * change.high};
    const Knot *each = line.first;
    for (; each < line.end && each->slope < slope.low; each++)
        *out++ = (Knot){each->input + change.low, each->slope, each->input};
    double before = input_at(line, slope.low);
    *out++ = (Knot){before + change.low, slope.low, before};
    for (; each < line.end && each->slope <= slope.high; each++)
        if (each->slope > slope.low && each->slope < slope.high)
            *out++ = (Knot){each->input + each->slope / curvature, each->slope, each->input};
    before = input_at(line, slope.high);
    *out++ = (Knot){before + change.high, slope.high, before};
    for (; each < line.end; each++) *out++ = (Knot){each->input + change.high, each->slope, each->input};
    return out;
}

/* Cuts the line down in place. If it cannot reach the bounds, the bounds win. Returns its new end. */
static Knot *cut_to(Knot *first, Knot *end, Interval bounds) {
    const Knot low = knot_at((Line){first, end}, clipped(first->input, bounds.low, bounds.high), true);
    const Knot high = knot_at((Line){first, end}, clipped(end[-1].input, bounds.low, bounds.high), false);
    Knot *out = first + 1;
    for (const Knot *each = first + 1; each < end - 1; each++)
        if (each->input > low.input && each->input < high.input) *out++ = *each;
    *first = low;
    if (high.input > low.input) *out++ = high;
    return out;
}

/* One input of one bus. `entry` is its first, and `input` its number in the group. */
typedef struct {
    const Owners *o;
    int64_t entry, width, input;
} Chain;

static int64_t in_rows(Chain chain, int64_t step) { return step * chain.o->input_starts[chain.o->buses] + chain.input; }

static Interval change_at(Chain chain, int64_t step) {
    const Owners *o = chain.o;
    const double rate = o->held && o->held[in_rows(chain, step)] ? 0 : o->rate[chain.input];
    const double given = o->input_steps[in_rows(chain, step)];
    return (Interval){-given - rate, -given + rate};
}

/* No input of the solution is larger than this, so it can stand for infinity. */
static double reach_of(Chain chain, const double *unbounded) {
    const Owners *o = chain.o;
    double largest = 0;
    double steps = 0;
    EACH(k, o->horizon) {
        const int64_t e = chain.entry + k * chain.width;
        largest = most(most(largest, fabs(unbounded[k * chain.width])), most(o->lower[e], -o->upper[e]));
        steps += fabs(o->input_steps[in_rows(chain, k)]);
    }
    return 2 * (largest + steps);
}

static void solve_chain(Chain chain, const double *unbounded, double *next) {
    const Owners *o = chain.o;
    const double reach = reach_of(chain, unbounded);
    const Knot start = {0, 0, 0};
    Line line = {&start, &start + 1};
    o->first_knot[0] = 0;
    EACH(k, o->horizon) {
        const int64_t e = chain.entry + k * chain.width;
        const Interval change = change_at(chain, k);
        const Interval within_reach = {most(change.low, -2 * reach), least(change.high, 2 * reach)};
        Knot *first = o->knots + o->first_knot[k];
        Knot *end = add_change(line, within_reach, o->on_changes[chain.input], first);
        for (Knot *each = first; each < end; each++)
            each->slope += (o->rho[e] + o->curvature[e]) * (each->input - unbounded[k * chain.width]);
        end = cut_to(first, end, (Interval){most(o->lower[e], -reach), least(o->upper[e], reach)});
        line = (Line){first, end};
        o->first_knot[k + 1] = end - o->knots;
    }
    double input = input_at(line, 0);
    for (int64_t k = o->horizon - 1; k >= 0; k--) {
        const int64_t e = chain.entry + k * chain.width;
        const Interval change = change_at(chain, k);
        line = (Line){o->knots + o->first_knot[k], o->knots + o->first_knot[k + 1]};
        input = next[k * chain.width] = clipped(input, o->lower[e], o->upper[e]);
        input = clipped(knot_at(line, input, true).before, input - change.high, input - change.low);
    }
}

static bool keeps_rates(Chain chain, const double *next) {
    EACH(k, chain.o->horizon) {
        const Interval change = change_at(chain, k);
        const double made = next[k * chain.width] - (k ? next[(k - 1) * chain.width] : 0);
        if (made < change.low || made > change.high) return false;
    }
    return true;
}

/* Mends the inputs in `next`, which are only clipped. Both arrays are the bus's own. True if any needed that. */
bool follow_rates(const Owners *o, int64_t bus, const double *unbounded, double *next) {
    const int64_t width = (o->bounds[bus + 1] - o->bounds[bus]) / o->horizon;
    bool mended = false;
    EACH(i, o->input_starts[bus + 1] - o->input_starts[bus]) {
        const Chain chain = {.o = o, .entry = o->bounds[bus] + i, .width = width, .input = o->input_starts[bus] + i};
        if (o->on_changes[chain.input] == 0 && keeps_rates(chain, next + i)) continue;
        solve_chain(chain, unbounded + i, next + i);
        mended = true;
    }
    return mended;
}
