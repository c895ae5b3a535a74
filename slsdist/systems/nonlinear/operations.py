"""The operations that formulas are made of. Nothing else can be run from a file or a message."""

from collections.abc import Callable
from importlib import import_module

import numpy as np

from slsdist.arrays import Floats


def _special(name: str) -> Callable[[Floats], Floats]:
    """SciPy's special functions are large, and few plants need them."""
    return lambda a: getattr(import_module("scipy.special"), name)(a)


# The names are those of scenario files, and of CasADi's operations.
UNARY: dict[str, Callable[[Floats], Floats]] = {
    "assign": np.positive,
    "neg": np.negative,
    "twice": lambda a: 2 * a,
    "sq": np.square,
    "inv": np.reciprocal,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": _special("erf"),
    "erfinv": _special("erfinv"),
    "fabs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "not": np.logical_not,
}
BINARY: dict[str, Callable[[Floats, Floats], Floats]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "constpow": np.power,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "fmin": np.fmin,
    "fmax": np.fmax,
    "fmod": np.fmod,
    "remainder": lambda a, b: a - np.rint(a / b) * b,
    "copysign": np.copysign,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "if_else_zero": lambda a, b: np.where(a != 0, b, 0.0),
}
NAMES = ("variable", "constant", *UNARY, *BINARY)
CODES = {name: code for code, name in enumerate(NAMES)}
VARIABLE = CODES["variable"]
CONSTANT = CODES["constant"]
