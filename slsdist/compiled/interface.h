/* All that Python and the compiled planner share. docs/algorithm.md has the method, with the same symbols.
 *
 * cffi reads this file too, so it has no preprocessor lines. Python owns every array, and checks its type and length.
 * A pointer that is marked "or none" may be null.
 *
 * A bus has two roles. As a *holder* it keeps copies of its patch's entries, or a response on them, and takes the
 * column step. As an *owner* it keeps its own entries, and takes the row step. Its copies lie in *slots*.
 */

/* ---- The column step: team.h ---- */

/* One stage of a team. Its slots are [free variables; outputs], and the last outputs are the next stage's states. So
 * [states; free variables] lie side by side too, and a sparse matrix G takes them to the outputs.
 *
 * G is kept twice, as *lines*: a row for each output, and then a column for each variable. The fields from `lines` on
 * say where the stage's parts begin in the arrays of the `Columns`. */
typedef struct {
    int64_t states, free, outputs;
    int64_t lines, terms, values, slot, gains, saved;
} Stage;

/* Buses of a like size, one in each lane of a vector and padded with zeros; or a single bus. An empty lane has bus -1.
 * stale: how many of its stages, from the first on, must be factored again. */
typedef struct {
    int64_t lanes, first_slot, end_slot, stale;
    int64_t bus[4];
} Team;

typedef struct {
    int64_t teams, stages;
    Team *team;
    const Stage *stage;      /* (teams, stages) */
    const int32_t *line_end; /* among its stage's terms */
    const int32_t *across;   /* for each term of a line: its column or row, in ascending order */
    const double *values;
    double *gains;   /* for each stage, a row [K, the inverse of the curvature] for each free variable */
    double *saved;   /* the cost-to-go of every SAVED_EVERY-th stage, from which factoring starts again */
    float *feedback; /* for responses: as `gains`, the K of the best response without constraints */
    double *scratch;

    /* For each slot. */
    const float *share; /* before the owner divides it by the total; zero where the holder cannot move an entry */
    const float *unit;  /* for consensus: turns a disagreement into a residual */
    double *weight;
    double *v;       /* obeys the dynamics */
    double *t;       /* for consensus, ADMM's running sum; for responses, used only on lossy links */
    double *squares; /* for consensus: of the last disagreements */

    int64_t pushes;
    const int32_t *pushed; /* the slots to which a measured state or a known disturbance is added */
    double *disagreement;  /* for consensus: each holder's largest, as a residual */
} Columns;

/* ---- The way between holders and owners: messages.c ---- */

/* Slots of the group's `holder`-th bus; or if that is -1, values that have arrived from one bus of another group. */
typedef struct {
    int64_t first, count, stride, holder;
} Stretch;

/* A *position* is an entry of the group's plan, a measured state, a *landing* for a slot whose owner is reached by a
 * frame, or the spare one at the end for empty slots. */
typedef struct {
    int64_t positions, first_landing, arrivals, stretches;
    const int32_t *index;    /* the position of each slot */
    const int32_t *leaving;  /* the slot of each landing */
    const int32_t *arriving; /* the position of each value that arrives */
    const Stretch *stretch;  /* in the order of their buses */
    double *heard;           /* (2, positions): from the owners */
    double *sums;            /* (2, positions): from the holders */
    double *arrived;         /* (2, arrivals) */
    const uint8_t *unheard;  /* or none: the positions that lost this round's value */
    const uint8_t *unsent;   /* or none: the same for the arrivals */
} Route;

/* What a bus tells its patch in every round; see stopping.c. */
typedef struct {
    double left, wait, size, stake;
} Word;

/* Another group. Its frames begin with words. `sent` and `due` are their lengths in this round: zero once the two
 * groups have no link left. The pairs are ranges in `speakers`, `leaving` and `arriving`. The boxes are in `frames`. */
typedef struct {
    int64_t first_told, end_told, first_heard, end_heard;
    int64_t first_leaving, end_leaving, first_arriving, end_arriving;
    int64_t outbox, inbox, sent, due, in_touch;
} Peer;

enum Fate { DELIVERED, DROPPED, LINK_DOWN };

/* The *known* buses are those in the group's patches. A *link* goes from one of those to the patch's bus. */
typedef struct {
    int64_t known, peers;
    const int64_t *own;          /* each of the group's buses, among the known ones */
    const int64_t *first_link;   /* of each of the group's buses, and their end */
    const int64_t *sender;       /* of each link */
    const int64_t *speakers;     /* the known buses whose words go in frames */
    Word *word;                  /* of each known bus */
    uint8_t *gone;               /* the known buses that were heard to have left */
    uint8_t *wanted;             /* those in the patch of an owner that is at work */
    uint8_t *reweighs;           /* those that may have penalties to take up */
    const uint8_t *hears_frames; /* for each of the group's buses */
    const uint8_t *fate;         /* or none: of each link in this round */
    Word *last_heard;            /* with `fate`: on each link */
    Peer *peer;
    double *frames;
} News;

/* ---- The row step: owners.c ---- */

/* What an entry's constraints are; see `Entries` in problem.py. */
enum Kind { BOUNDED = 1, FLOATING = 2, HARD = 4, SOFT = 8, GIVES_WAY = 16, AT_REST = 32, FIRM = 64 };

/* A point on the derivative of a chain's cost; see rates.c. */
typedef struct {
    double input, slope, before;
} Knot;

/* Vectors have a number for each entry unless they say otherwise. problem.py describes those that have its names. */
typedef struct {
    int64_t buses, horizon, closed_form;
    const int64_t *bounds, *input_starts;
    const uint8_t *kind;
    const double *per_residual_unit, *residual_unit, *bound_scale, *per_total;
    const uint8_t *full;         /* for each bus: whether its cost needs OSQP */
    const uint8_t *held;         /* or none: (horizon, inputs) */
    const double *on_changes;    /* for each input: the curvature of the cost of a change */
    const int32_t *first_beyond; /* or none: what the Hessian has beyond `curvature`, row by row */
    const int32_t *beyond_column;
    const double *beyond_value;
    Knot *knots; /* or none, if no input is tied to its last */
    int64_t *first_knot;
    double *scratch; /* three for each entry of the largest bus */

    const double *x0, *constant, *curvature, *linear, *rate, *input_steps, *per_size_unit, *least_size;
    const double *base, *relaxed_base;
    const double *given_lower, *given_upper;
    const double *largest_bound; /* or none */
    const double *lower, *upper; /* as an extension has drawn them in */
    /* Or none, from Python: what to add to the dual residual, the least gap, and the least violation. */
    const double *added_dual, *least_gap, *shortfall;

    double *z, *u, *rho, *y;
    double *factor;   /* for each bus: by which balancing has moved its base */
    double *penalty;  /* the force at which a bound gives way */
    double *anchor;   /* for consensus: z, as it was when a holder of its bus first stopped */
    uint8_t *waiting; /* for each bus: whether Python is to take its row step */

    double *force, *saturated, *bound_sizes; /* or none: at the end */
} Owners;

/* ---- When a solve ends: stopping.c ---- */

/* As in stopping.py. A `tolerance` or `budget` of zero is none. */
typedef struct {
    double accuracy, tolerance;
    int64_t near, far, budget, last_iteration, hard, applied, gives_up;
} Rule;

/* call: the wait that it asks for. needed: whether an owner that is at work has entries in its slots.
 * kept: whether it may not stop yet, as it shares a limit. */
typedef struct {
    Word news;
    double call, least_size, earlier_residual;
    uint8_t settled, stalled, partly_stopped, needed, relaxed, kept;
} Bus;

/* The vectors have a number for each bus. */
typedef struct {
    Rule rule;
    double deadline; /* on the monotonic clock, or zero */
    Bus *bus;
    uint8_t *stopped, *done; /* as a holder, and as an owner */
    const int64_t *fan_in, *fan_out;
    double *least_bound; /* the largest of earlier solves, whose tolerance this one's state has inherited */

    double *primal, *dual, *size, *violation, *unrest;
    int64_t *iterations, *messages, *active;
    uint8_t *accurate, *usable;
    double *history; /* (iterations, 2) */
} Stopping;

/* ---- Limits that many buses share: shared.c ---- */

/* A signal in a row. first, stride: of its entries. measured: its place in x0 if each stage has the entry of the stage
 * before, and else -1. */
typedef struct {
    int64_t bus, node, first, stride, measured, is_value;
} SharedTerm;

/* As in trees.py and shared.py. rounds: of one sum. open: whether its buses still take its step. */
typedef struct {
    int64_t terms, nodes, buses, links, width, rounds, has_frames, open;
    const SharedTerm *term;
    const double *coefficient;
    const int64_t *bus, *child, *parent;
    double *t, *weight; /* (horizon, terms) */
    double *parts;      /* (nodes + buses, width) */
    double *gap;
} Shared;

/* ---- The loop: loop.c ---- */

/* Why the loop returns to Python. */
enum Need { FINISHED, TO_HOLDERS, TO_OWNERS, SUMS, COUPLING, ROW_STEPS, PROGRESS };

typedef struct {
    Columns *columns;
    Route *route;
    News *news;
    Owners *owners;
    Stopping *stopping;
    Shared *shared; /* or none */

    int64_t on_copies;  /* consensus, and not responses */
    int64_t coarse;     /* whether balancing only doubles or halves, which spares most buses a factorization */
    int64_t has_frames; /* whether each round needs Python */
    int64_t coupled, extended, warm;
    int64_t progress_every; /* iterations */
    double relaxation;

    /* Where it is. Set `resume_at` to zero for a new solve. */
    int64_t resume_at, iteration, judged, rounds_to_holders, rounds_to_owners, rounds_in_trees;
    int64_t rows; /* of numbers for each slot, in this round */
    int64_t relaxed_at;
} Loop;

/* Goes on until it needs Python. */
enum Need slsdist_advance(Loop *loop);

/* Adds up the slots and the first row of arrivals, into the first row of `sums`. */
void slsdist_sum(Route *route, const double *values);

/* Factors with the weights as they are, and keeps the gains as `feedback`. */
void slsdist_find_feedback(Columns *columns);

/* ---- The responses that stay in a patch: admissible.c ---- */

typedef struct {
    int64_t states, inputs, ring, first_own, end_own;
} PatchShape;

typedef struct {
    int32_t row, column;
} Term;

/* Equal stages in a row, as in sweeps.py. */
typedef struct {
    int64_t states, free, others, carried, repeats, terms;
} Run;

typedef struct {
    int64_t patches, horizon;
    const PatchShape *shape;
    const double *dynamics, *ring, *units; /* of each patch in turn */
    const int64_t *hops;                   /* of each patch's [u; x] in turn */

    /* The results, and how many there are. If `run` is none, they are only counted. */
    int64_t runs, terms, places;
    Run *run;
    Term *term;
    double *value;
    int32_t *signal, *step, *since;
    uint8_t *pushed;
} Responses;

enum { ALL_ADMITTED = -1, OUT_OF_MEMORY = -2 };

/* Returns the first patch whose own states have no such response, or one of the above. */
int64_t slsdist_admissible(Responses *responses);

/* One bus's columns of the localized FIR H2 response, in the user's units: fir.c. Q and R are on the patch.
 * silent: or none, (horizon, states + inputs). response: (horizon, states + inputs, own states).
 * Returns the residual of a `Column`; infinity if there is no such response, and -1 if there is no memory. */
double slsdist_fir_column(const PatchShape *shape, const double *dynamics, const double *ring, const double *units,
                          const double *Q, const double *R, int64_t horizon, const uint8_t *silent, double *response);

/* ---- The lasting part of a model's errors: lasting.c. `rows` is (HISTORY_ROWS, signals) ---- */

void slsdist_remember(double *rows, int64_t signals, const double *errors, const double *sizes);
void slsdist_certainty(const double *rows, int64_t signals, double *certainty);

/* ---- A nonlinear plant: formulas.c. The fields are as in systems/formulas.py ---- */

/* Nothing but these can be run from a file or a message. The names are those of scenario files, and of CasADi. Three
 * are leaves, and those from OP_ADD on have two arguments. */
/* clang-format off */
enum Operation {
    OP_VARIABLE, OP_PARAMETER, OP_CONSTANT,
    OP_ASSIGN, OP_NEG, OP_TWICE, OP_SQ, OP_INV, OP_SQRT, OP_EXP, OP_EXPM1, OP_LOG, OP_LOG1P, OP_SIN, OP_COS, OP_TAN,
    OP_ASIN, OP_ACOS, OP_ATAN, OP_SINH, OP_COSH, OP_TANH, OP_ASINH, OP_ACOSH, OP_ATANH, OP_ERF, OP_ERFINV, OP_FABS,
    OP_SIGN, OP_FLOOR, OP_CEIL, OP_NOT,
    OP_ADD, OP_SUB, OP_MUL, OP_DIV, OP_POW, OP_CONSTPOW, OP_ATAN2, OP_HYPOT, OP_FMIN, OP_FMAX, OP_FMOD, OP_REMAINDER,
    OP_COPYSIGN, OP_LT, OP_LE, OP_EQ, OP_NE, OP_AND, OP_OR, OP_IF_ELSE_ZERO
};
/* clang-format on */

typedef struct {
    int64_t operation, first, second;
} Node;

typedef struct {
    int64_t nodes, results, parameters, at_once;
    const Node *node;
    const double *numbers;
    const int64_t *result; /* the node of each */
} Formulas;

/* Each array has a row for each point, but `work` has one for each node, of up to `at_once` numbers. */
void slsdist_evaluate(const Formulas *f, int64_t points, const double *variables, int64_t width,
                      const double *parameters, double *work, double *results);

/* ---- This build ---- */

int slsdist_has_avx2(void);
extern const int64_t LANES, SAVED_EVERY, RELAX_AFTER, HISTORY_ROWS;
extern const double MET, USELESS, SMALLEST_BOUND, ELASTIC, REST_ELASTIC, MAX_FALL, SHARED_SHARE;
