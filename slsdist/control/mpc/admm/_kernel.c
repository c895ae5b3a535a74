/* The column step for a stack of buses, v = g - W C' (C W C')^-1 (C g - rhs), and the sum of their responses.
 *
 * C is block diagonal, one block per bus, and most of a bus's stages share their equations, which are stored once.
 * C W C' is factored as L D L' within its skyline: row i of L is stored from its first non-zero up to the
 * diagonal, where 1 / D is kept.
 *
 * One bus's solve is a chain of dependent operations, which leaves the processor mostly idle. So buses of a like
 * size form teams, whose factors are padded with zeros to one skyline, interleaved, and solved side by side.
 * Taking zero away changes no number, so each lane gets exactly what its bus would get alone.
 *
 * This is plain C loaded with ctypes, so building it needs no Python headers. See kernel.py.
 */
#include <stdint.h>
#include <string.h>

#define LANES 2 /* more would be faster, but a team must work if any of its buses is awake */
#define CACHE_LINE 64
#define EMPTY_ROW 1e-80
#define EACH_LANE for (int l = 0; l < lanes; l++)
#define AT(array, i) (array)[lanes * (i) + l]
#define INLINE static inline __attribute__((always_inline))

/* AVX2 does the same operations in fewer instructions, so it changes no bit. The choice is made by hand, since
 * clang does not export a function with `target_clones` under its own name. */
#if defined(__x86_64__) && defined(__GLIBC__)
#define AVX2 static __attribute__((target("avx2")))
#define HAS_AVX2 __builtin_cpu_supports("avx2")
#else
#define AVX2 static
#define HAS_AVX2 0
#endif

typedef struct {
    int64_t lanes;          /* LANES or 1 */
    int64_t rows;           /* the most that one of its buses has, made even */
    const int32_t *skyline; /* rows + 1: where each row of the factor starts */
    double *factor;
    int64_t bus[LANES];
} Team;

/* Stages with the same equations. Each repeat lies `height` rows and `width` columns after the last. */
typedef struct {
    int64_t height, width, repeats;
    int64_t first, end; /* of its terms */
} Run;

/* A term of C, written out. `above` is the last one in its column from an earlier row, or 0 for none. */
typedef struct {
    int32_t row, above;
    int64_t column;
    double value;
} Term;

typedef struct {
    int64_t buses;
    const int64_t *rows, *entries, *runs; /* where each bus starts in the stacked vectors, and among the runs */
    const Run *run;
    const int32_t *row, *column; /* of each term in its first repeat, within its bus's block, row by row */
    const double *value;
    const double *softness; /* for each row, what is added to the diagonal of C W C' */
    int32_t *reach; /* for each row of C W C', the distance from the diagonal to its first non-zero */
    void *scratch;
    Term *listed;
    const Team *team;
    const double *weights, *rhs;
    double *g, *v;
    const uint8_t *awake, *stopped;
    double *drift;
    const double *share, *correction;
    const int32_t *index;
} Stack;

/* Writes a bus's terms out row by row, from `listed[1]` on. Returns their end. */
static const Term *list_terms(const Stack *s, int64_t bus) {
    int32_t *last = memset(s->scratch, 0, sizeof(int32_t) * (s->entries[bus + 1] - s->entries[bus])), count = 1;
    for (const Run *run = s->run + s->runs[bus]; run < s->run + s->runs[bus + 1]; run++)
        for (int64_t r = 0; r < run->repeats; r++)
            for (int64_t k = run->first; k < run->end; k++) {
                const int64_t column = s->column[k] + r * run->width;
                s->listed[count] = (Term){s->row[k] + r * run->height, last[column], column, s->value[k]};
                last[column] = count++;
            }
    return s->listed + count;
}

/* Fills in `reach`. It reads the Stack only up to `team`. */
void slsdist_reach(const Stack *s) {
    for (int64_t bus = 0; bus < s->buses; bus++) {
        int32_t *reach = s->reach + s->rows[bus];
        for (const Term *term = s->listed + 1, *end = list_terms(s, bus); term < end; term++) {
            const Term *top = term;
            while (top->above) top = s->listed + top->above;
            if (reach[term->row] < term->row - top->row) reach[term->row] = term->row - top->row;
        }
    }
}

/* Returns whether the C W C' of the team's l-th bus is positive definite, with its diagonal raised by `ridge`. */
int64_t slsdist_factor(const Stack *s, int64_t team, int64_t l, double ridge) {
    const Team *t = s->team + team;
    const int64_t lanes = t->lanes, bus = t->bus[l], top = s->rows[bus];
    const int32_t *reach = s->reach + top, *skyline = t->skyline;
    const double *weights = s->weights + s->entries[bus];
    const Term *term = s->listed + 1, *end = list_terms(s, bus);
    double *restrict factor = t->factor, *restrict row = s->scratch;
    for (int64_t i = 0; i < s->rows[bus + 1] - top; i++) {
        const int64_t first = i - reach[i];
        memset(row + first, 0, sizeof(double) * (reach[i] + 1));
        for (; term < end && term->row == i; term++) { /* row i of C W C' */
            const double weighted = term->value * weights[term->column];
            for (const Term *other = term; other != s->listed; other = s->listed + other->above)
                row[other->row] += weighted * other->value;
        }
        double pivot = row[i] + s->softness[top + i] + ridge * (row[i] + EMPTY_ROW);
        for (int64_t j = first; j < i; j++) { /* row[j] becomes L(i, j) D(j); L(j, k) is at `other` + k */
            const int64_t start = j - reach[j], other = skyline[j + 1] - 1 - j;
            double sum = row[j];
            for (int64_t k = start > first ? start : first; k < j; k++) sum -= row[k] * AT(factor, other + k);
            row[j] = sum;
            pivot -= sum * (AT(factor, skyline[i + 1] - 1 - i + j) = sum * AT(factor, other + j));
        }
        if (!(pivot > 0)) return 0;
        AT(factor, skyline[i + 1] - 1) = 1 / pivot;
    }
    return 1;
}

/* x = (L D L')^-1 x. The rows are taken in pairs, which start at the same column. */
#define DEFINE_SOLVE(name, Value)                                                                                     \
    INLINE void name(const Team *t, Value *x) {                                                                       \
        const int32_t *skyline = t->skyline;                                                                          \
        const Value *factor = (const Value *)t->factor;                                                               \
        for (int64_t i = 0; i < t->rows; i += 2) {                                                                    \
            const Value *upper = factor + skyline[i], *lower = factor + skyline[i + 1];                               \
            const int64_t length = lower - upper - 1;                                                                 \
            Value first = x[i], second = x[i + 1], *earlier = x + i - length;                                         \
            for (int64_t k = 0; k < length; k++) first -= upper[k] * earlier[k], second -= lower[k] * earlier[k];     \
            x[i] = first, x[i + 1] = second - lower[length] * first;                                                  \
        }                                                                                                             \
        for (int64_t i = 0; i < t->rows; i++) x[i] *= factor[skyline[i + 1] - 1];                                     \
        for (int64_t i = t->rows - 2; i >= 0; i -= 2) {                                                               \
            const Value *upper = factor + skyline[i], *lower = factor + skyline[i + 1];                               \
            const int64_t length = lower - upper - 1;                                                                 \
            Value second = x[i + 1], first = x[i] -= lower[length] * second, *earlier = x + i - length;               \
            for (int64_t k = length - 1; k >= 0; k--) earlier[k] = earlier[k] - lower[k] * second - upper[k] * first; \
        }                                                                                                             \
    }

typedef double Lanes __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double)), may_alias));
DEFINE_SOLVE(solve_alone, double)
DEFINE_SOLVE(solve_side_by_side, Lanes)

/* A large group waits for memory more than it computes, so what comes next is fetched while this team works. */
INLINE void fetch(const void *from, const void *to) {
    for (const char *line = from; line < (const char *)to; line += CACHE_LINE) __builtin_prefetch(line, 0, 2);
}

INLINE void fetch_equations(const Stack *s, int64_t bus) {
    const int64_t first = s->run[s->runs[bus]].first, end = s->run[s->runs[bus + 1] - 1].end;
    fetch(s->row + first, s->row + end);
    fetch(s->column + first, s->column + end);
    fetch(s->value + first, s->value + end);
    fetch(s->rhs + s->rows[bus], s->rhs + s->rows[bus + 1]);
    fetch(s->g + s->entries[bus], s->g + s->entries[bus + 1]);
}

/* x += C e for one bus, or e += C' x. With each term, a little more of a factor is fetched from `ahead`. */
INLINE void multiply_run(const Stack *s, const Run *run, const int64_t repeats, const int lanes, const int transposed,
                         double *restrict x, double *restrict e, uintptr_t *ahead) {
    const int64_t down = lanes * run->height, along = run->width;
    for (int64_t k = run->first; k < run->end; k++) {
        double *at_x = x + lanes * s->row[k], *at_e = e + s->column[k];
        const double value = s->value[k];
        for (int64_t r = 0; r < repeats; r++) {
            __builtin_prefetch((const void *)(*ahead += CACHE_LINE / 4), 0, 2);
            if (transposed) at_e[r * along] += value * at_x[r * down];
            else at_x[r * down] += value * at_e[r * along];
        }
    }
}

INLINE void multiply(const Stack *s, int64_t bus, const int lanes, const int transposed, double *x, double *e,
                     uintptr_t *ahead) {
    for (const Run *run = s->run + s->runs[bus]; run < s->run + s->runs[bus + 1]; run++) {
        if (run->repeats == 1) multiply_run(s, run, 1, lanes, transposed, x, e, ahead); /* with no inner loop */
        else multiply_run(s, run, run->repeats, lanes, transposed, x, e, ahead);
    }
}

INLINE void project_team(const Stack *s, const Team *t, const int lanes, const Team *next, uintptr_t *ahead) {
    double *restrict x = s->scratch, *restrict v = s->v;
    memset(x, 0, sizeof(double) * lanes * t->rows);
    EACH_LANE if (s->awake[t->bus[l]]) { /* x = C g - rhs */
        const int64_t bus = t->bus[l], top = s->rows[bus], first = s->entries[bus], end = s->entries[bus + 1];
        fetch(v + first, v + end);
        fetch(s->weights + first, s->weights + end);
        for (int64_t i = top; i < s->rows[bus + 1]; i++) AT(x, i - top) = -s->rhs[i];
        multiply(s, bus, lanes, 0, x + l, s->g + first, ahead);
    }
    if (lanes == 1) solve_alone(t, x);
    else solve_side_by_side(t, (Lanes *)x);
    *ahead = (uintptr_t)next->factor;
    EACH_LANE { /* v = g - W C' x */
        const int64_t bus = t->bus[l], first = s->entries[bus], end = s->entries[bus + 1];
        if (s->awake[next->bus[l]]) fetch_equations(s, next->bus[l]);
        if (!s->awake[bus]) continue;
        memset(v + first, 0, sizeof(double) * (end - first));
        multiply(s, bus, lanes, 1, x + l, v + first, ahead);
        for (int64_t e = first; e < end; e++) v[e] = s->g[e] - s->weights[e] * v[e];
    }
}

/* The first team from `t` on in which a bus is awake. The list ends with a team of no lanes. */
INLINE const Team *next_awake(const Stack *s, const Team *t) {
    for (; t->lanes; t++)
        for (int l = 0; l < t->lanes; l++)
            if (s->awake[t->bus[l]]) return t;
    return t;
}

/* A bus that is not awake keeps its v. */
INLINE void project(const Stack *s) {
    uintptr_t ahead = (uintptr_t)s->team->factor;
    for (const Team *t = next_awake(s, s->team), *next; t->lanes; t = next) {
        next = next_awake(s, t + 1);
        if (t->lanes == 1) project_team(s, t, 1, next, &ahead);
        else project_team(s, t, LANES, next, &ahead);
    }
}

AVX2 void project_with_avx2(const Stack *s) { project(s); }

void slsdist_project(const Stack *s) {
    if (HAS_AVX2) project_with_avx2(s);
    else project(s);
}

/* g = (1 - a) g + a v + share correction[index], and each bus's drift grows by its largest change. */
INLINE void relax(const Stack *s, double a) {
    double *restrict g = s->g;
    for (int64_t bus = 0; bus < s->buses; bus++) {
        if (s->stopped[bus]) continue;
        double largest = 0;
        for (int64_t e = s->entries[bus], end = s->entries[bus + 1]; e < end; e++) {
            const double moved = (1 - a) * g[e] + a * s->v[e] + s->share[e] * s->correction[s->index[e]];
            const double change = __builtin_fabs(moved - g[e]);
            largest = largest > change ? largest : change;
            g[e] = moved;
        }
        s->drift[bus] += largest;
    }
}

AVX2 void relax_with_avx2(const Stack *s, double a) { relax(s, a); }

void slsdist_relax(const Stack *s, double a) {
    if (HAS_AVX2) relax_with_avx2(s, a);
    else relax(s, a);
}

typedef struct {
    int64_t size, count;
    const int64_t *starts, *ends;
    const int32_t *entries;
    const double *values;
    double *sums;
} Sums;

/* Adds each value to the sum of its entry, a stretch of values at a time. See route.py. */
void slsdist_sum(const Sums *s) {
    double *restrict sums = memset(s->sums, 0, sizeof(double) * s->size);
    for (int64_t i = 0; i < s->count; i++)
        for (int64_t k = s->starts[i], end = s->ends[i]; k < end; k++) sums[s->entries[k]] += s->values[k];
}
