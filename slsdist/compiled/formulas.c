/* A nonlinear plant's formulas, at several points side by side. */
#include "internal.h"

/* The oldest versions of these, so that a wheel that was built with a new glibc runs with an old one too. */
#if defined(__GLIBC__) && defined(__x86_64__)
#define OLDEST(name) __asm__(".symver " #name "," #name "@GLIBC_2.2.5");
OLDEST(exp)
OLDEST(log)
OLDEST(pow)
OLDEST(fmod)
OLDEST(hypot)
#endif

#define ROOT_OF_PI 1.7724538509055160273

/* Newton's method on erfc, from Winitzki's approximation. */
static double erfinv(double y) {
    const double tail = 1 - fabs(y);
    if (tail == 0) return y * INFINITY;
    const double logarithm = log(tail * (2 - tail));
    const double middle = 4.33 + logarithm / 2;
    double x = sqrt(sqrt(middle * middle - logarithm / 0.147) - middle);
    EACH(k, 4) x += (tail < 0.5 ? erfc(x) - tail : fabs(y) - erf(x)) * exp(x * x) * ROOT_OF_PI / 2;
    return copysign(x, y);
}

#define CASE(operation, result)         \
    case operation:                     \
        EACH(k, count) {                \
            const double a = first[k];  \
            const double b = second[k]; \
            (void)b;                    \
            out[k] = result;            \
        }                               \
        break;

static void operate(enum Operation operation, const double *first, const double *second, double *restrict out,
                    int64_t count) {
    switch (operation) {
        CASE(OP_ASSIGN, a)
        CASE(OP_NEG, -a)
        CASE(OP_TWICE, 2 * a)
        CASE(OP_SQ, a * a)
        CASE(OP_INV, 1 / a)
        CASE(OP_SQRT, sqrt(a))
        CASE(OP_EXP, exp(a))
        CASE(OP_EXPM1, expm1(a))
        CASE(OP_LOG, log(a))
        CASE(OP_LOG1P, log1p(a))
        CASE(OP_SIN, sin(a))
        CASE(OP_COS, cos(a))
        CASE(OP_TAN, tan(a))
        CASE(OP_ASIN, asin(a))
        CASE(OP_ACOS, acos(a))
        CASE(OP_ATAN, atan(a))
        CASE(OP_SINH, sinh(a))
        CASE(OP_COSH, cosh(a))
        CASE(OP_TANH, tanh(a))
        CASE(OP_ASINH, asinh(a))
        CASE(OP_ACOSH, acosh(a))
        CASE(OP_ATANH, atanh(a))
        CASE(OP_ERF, erf(a))
        CASE(OP_ERFINV, erfinv(a))
        CASE(OP_FABS, fabs(a))
        CASE(OP_SIGN, a > 0 ? 1 : a < 0 ? -1 : a)
        CASE(OP_FLOOR, floor(a))
        CASE(OP_CEIL, ceil(a))
        CASE(OP_NOT, a == 0)
        CASE(OP_ADD, a + b)
        CASE(OP_SUB, a - b)
        CASE(OP_MUL, a * b)
        CASE(OP_DIV, a / b)
        CASE(OP_POW, pow(a, b))
        CASE(OP_CONSTPOW, pow(a, b))
        CASE(OP_ATAN2, atan2(a, b))
        CASE(OP_HYPOT, hypot(a, b))
        CASE(OP_FMIN, isnan(b) ? a : least(a, b))
        CASE(OP_FMAX, isnan(b) ? a : most(a, b))
        CASE(OP_FMOD, fmod(a, b))
        CASE(OP_REMAINDER, remainder(a, b))
        CASE(OP_COPYSIGN, copysign(a, b))
        CASE(OP_LT, a < b)
        CASE(OP_LE, a <= b)
        CASE(OP_EQ, a == b)
        CASE(OP_NE, a != b)
        CASE(OP_AND, a != 0 && b != 0)
        CASE(OP_OR, a != 0 || b != 0)
        CASE(OP_IF_ELSE_ZERO, a != 0 ? b : 0)
    default:
        break;
    }
}

void slsdist_evaluate(const Formulas *f, int64_t points, const double *variables, int64_t width,
                      const double *parameters, double *work, double *results) {
    for (int64_t done = 0; done < points; done += f->at_once) {
        const int64_t count = (int64_t)least(f->at_once, points - done);
        EACH(i, f->nodes) {
            const Node node = f->node[i];
            double *out = work + i * count;
            if (node.operation == OP_VARIABLE)
                EACH(k, count) out[k] = variables[(done + k) * width + node.first];
            else if (node.operation == OP_PARAMETER)
                EACH(k, count) out[k] = parameters[(done + k) * f->parameters + node.first];
            else if (node.operation == OP_CONSTANT)
                EACH(k, count) out[k] = f->numbers[i];
            else operate(node.operation, work + node.first * count, work + node.second * count, out, count);
        }
        EACH(i, f->results)
            EACH(k, count) results[(done + k) * f->results + i] = work[f->result[i] * count + k];
    }
}
