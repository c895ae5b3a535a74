"""Fits a sparse A and B and a constant term to logged data, with a bound on the error in each entry."""

import warnings
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from slsdist.arrays import Floats, Ints, Sparse, as_floats, segment_indices
from slsdist.errors import InputError, listing
from slsdist.records.run import Run
from slsdist.systems.locality import neighbourhood
from slsdist.systems.system import System

COLLINEAR = 1e-6  # the least singular value of the signals, each scaled to length 1
ROUNDING = 1e-9  # of a signal's length
LAGS = 5  # at which what a fit leaves unexplained must be uncorrelated
FALSE_ALARM = 1e-4  # the chance that independent disturbances fail that test

_Data = tuple[System, Floats, Floats]  # the first arguments of `_fit`


@dataclass(frozen=True, eq=False)
class Fit:
    """A model x(t+1) = A x(t) + B u(t) + offset that was learned from data.

    Attributes:
        system: the fitted A and B, with the subsystems and links of the data.
        model_error: bounds on the errors in the entries of A and of B, as `synthesize` takes them.
        noise: (n,), the standard deviation of what the fit leaves unexplained in each state.
        offset: (n,), the constant term. Give it to a controller as its forecast of the disturbance.
        offset_error: (n,), bounds on the errors in that.
    """

    system: System
    model_error: tuple[Sparse, Sparse]
    noise: Floats
    offset: Floats = field(default_factory=lambda: np.zeros(0))
    offset_error: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class _Regression:
    """Of one subsystem's p states on q signals and then the constant.

    coefficients, errors: (q + 1, p). noise: (p,). correlated: whether the residuals are, from step to step.
    """

    coefficients: Floats
    errors: Floats
    noise: Floats
    correlated: bool


def fit_model(
    run: Run | ArrayLike,
    inputs: ArrayLike | None = None,
    *,
    hops: int = 1,
    confidence: float = 0.99,
    state_sizes: ArrayLike | None = None,
    input_sizes: ArrayLike | None = None,
    communication: Any = None,
) -> Fit:
    """Least squares for each subsystem, on its neighbours' states and inputs and a constant.

    The bounds are Student's intervals, made simultaneous by Bonferroni's rule. They take the disturbances to be
    independent from step to step, and the plant to be linear and within the pattern. A RuntimeWarning says if the
    data show otherwise.

    Args:
        run: a Run, whose own A and B play no part; or logged states, (k + 1, n). The inputs must not follow from the
            states alone. The setting `simulation.dither` sees to that.
        inputs: with logged states, (k, m). Row t acts between states t and t + 1; a row for the last state is ignored.
        hops: how far, on the communication graph, one subsystem may act on another.
        confidence: the chance, in long runs, that every entry is within its bound.
        state_sizes: with logged states, as for a System. If omitted, the plant is one subsystem; or, with
            `input_sizes` or `communication`, one for each state.
        input_sizes: likewise. If omitted, the inputs are shared out equally.
        communication: likewise. If omitted, every subsystem may act on every other.

    References:
        Dean, Mania, Matni, Recht and Tu (2019), On the sample complexity of the linear quadratic regulator.
    """
    if not (isinstance(hops, int) and hops >= 0 and isinstance(confidence, Real) and 0 < confidence < 1):
        raise InputError("fit_model takes a whole number of hops, and a confidence between 0 and 1.")
    if not isinstance(run, Run):
        return _fit(*_logged(run, inputs, state_sizes, input_sizes, communication), hops, confidence)
    if any(each is not None for each in (inputs, state_sizes, input_sizes, communication)):
        raise InputError("A Run has its own inputs, sizes and communication graph. Give those only with logged states.")
    return _fit(*_recorded(run), hops, confidence)


def _recorded(run: Run) -> _Data:
    scenario = run.scenario
    if scenario.outages or run.status == "diverged":
        raise InputError("A run with an outage has no one model, and one that diverged drowns it. Use another run.")
    states = run.x if scenario.grid else run.states
    following = states[1:].copy()
    for step in range(len(run.u) if scenario.grid else 0):
        following[step] -= scenario.jump(step + 1)
    return scenario.system, np.hstack([states[:-1], run.u]), following


def _logged(states: Any, inputs: Any, state_sizes: Any, input_sizes: Any, communication: Any) -> _Data:
    if inputs is None:
        raise InputError("fit_model takes a Run, or logged states and then their inputs, each with a row per step.")
    x = _table(states, "The logged states")
    u = _table(inputs, "The logged inputs")
    if len(x) - len(u) not in (0, 1):
        raise InputError(
            f"The logged states have shape {x.shape} and the inputs {u.shape}. Give a row per step: k + 1 of states, "
            "and k of inputs."
        )
    n = x.shape[1]
    m = u.shape[1]
    if state_sizes is None:
        state_sizes = n if input_sizes is None and communication is None else 1
    count = len(System(sp.eye_array(n), sp.csr_array((n, 0)), state_sizes, 0))
    if input_sizes is None and m % count:
        raise InputError(f"{m} inputs cannot be shared out equally among {count} subsystems. Give input_sizes.")
    layout = System(
        sp.eye_array(n),
        sp.csr_array((n, m)),
        state_sizes,
        m // count if input_sizes is None else input_sizes,
        communication=np.column_stack(np.triu_indices(count, 1)) if communication is None else communication,
    )
    return layout, np.hstack([x[:-1], u[: len(x) - 1]]), x[1:]


def _table(values: Any, name: str) -> Floats:
    array = as_floats(values, name)
    if array.ndim not in (1, 2) or not len(array):
        raise InputError(f"{name} have shape {array.shape}. Give a row for each step.")
    return array[:, None] if array.ndim == 1 else array


def _fit(layout: System, signals: Floats, following: Floats, hops: int, confidence: float) -> Fit:
    """signals: (k, n + m), each [x; u]. following: (k, n), the next x. The layout's A and B play no part."""
    n = layout.n
    columns = [_acting_on(layout, bus, hops) for bus in range(len(layout))]
    level = (1 - confidence) / (2 * int(layout.state_sizes @ [len(used) + 1 for used in columns]))
    blocks = []
    noise = []
    correlated = []
    no_constant = []
    for bus, used in enumerate(columns):
        own = np.arange(*layout.state_offsets[bus : bus + 2])
        found = _regress(signals[:, used], following[:, own], level, n, constant=True)
        if found is None:  # a state that never moves, or a conserved total, already acts as the constant
            found = _regress(signals[:, used], following[:, own], level, n, constant=False)
            no_constant.append(layout.ids[bus])
        if found is None:
            raise InputError(
                f"The data do not tell apart the {len(used)} signals that may act on subsystem {layout.ids[bus]}. "
                "Run for more steps, with disturbances, and with noise on the inputs, as from simulation.dither."
            )
        correlated += [layout.ids[bus]] * found.correlated
        noise.append(found.noise)
        at = np.tile(own, len(used) + 1), np.r_[used, n + layout.m].repeat(len(own))
        blocks.append((found.coefficients.ravel(), found.errors.ravel(), *at))
    _warn(correlated, no_constant)
    values, errors, *places = map(np.concatenate, zip(*blocks, strict=True))
    model, bounds = (sp.csr_array((each, tuple(places)), shape=(n, n + layout.m + 1)) for each in (values, errors))
    sizes = layout.state_sizes, layout.input_sizes
    options: dict[str, Any] = {"communication": layout.links, "ids": layout.ids, "names": layout.names}
    return Fit(
        system=System(model[:, :n], model[:, n:-1], *sizes, **options),
        model_error=(bounds[:, :n], bounds[:, n:-1]),
        noise=np.concatenate(noise),
        offset=model[:, -1:].toarray().ravel(),
        offset_error=bounds[:, -1:].toarray().ravel(),
    )


def _acting_on(layout: System, bus: int, hops: int) -> Ints:
    near = np.array(sorted(neighbourhood(layout.communication, bus, hops)))
    states = segment_indices(layout.state_offsets, near)
    return np.concatenate([states, layout.n + segment_indices(layout.input_offsets, near)])


def _regress(signals: Floats, following: Floats, level: float, tests: int, *, constant: bool) -> _Regression | None:
    """None if the signals cannot be told apart. `level` is each interval's; `tests` counts the states of all buses."""
    steps, count = signals.shape
    freedom = steps - count - constant
    if freedom < 2:
        return None
    # Taking out the means keeps signals that are far from zero, such as kelvins, apart from the constant.
    means = signals.mean(axis=0) * constant
    centred = signals - means
    lengths = np.linalg.norm(centred, axis=0)
    if (lengths <= ROUNDING * np.linalg.norm(signals, axis=0)).any():
        return None
    left, strengths, right = np.linalg.svd(centred / lengths, full_matrices=False)
    if strengths[-1] < COLLINEAR:
        return None
    solving = right.T / strengths / lengths[:, None]
    mean_following = following.mean(axis=0) * constant
    slopes = solving @ (left.T @ (following - mean_following))
    residuals = following - mean_following - centred @ slopes
    noise = np.sqrt((residuals**2).sum(axis=0) / freedom)
    rounding = ROUNDING * np.linalg.norm(following, axis=0)
    spreads = np.r_[np.linalg.norm(solving, axis=1), np.sqrt(constant / steps + np.sum((means @ solving) ** 2))]
    return _Regression(
        coefficients=np.vstack([slopes, mean_following - means @ slopes]),
        errors=np.outer(spreads, -stdtrit(freedom, level) * noise + rounding),
        noise=noise,
        correlated=_is_correlated(residuals[:, noise > rounding], tests),
    )


def _is_correlated(residuals: Floats, tests: int) -> bool:
    """Each sum of lagged products is set against their own spread, so that rare large hits raise no alarm."""
    limit = -ndtri(FALSE_ALARM / (2 * LAGS * tests))
    lagged = (residuals[lag:] * residuals[:-lag] for lag in range(1, LAGS + 1))
    return any((np.abs(each.sum(axis=0)) > limit * np.linalg.norm(each, axis=0)).any() for each in lagged)


def _warn(correlated: list[int], no_constant: list[int]) -> None:
    if correlated:
        warnings.warn(
            f"The fit's bounds may not hold: what it leaves unexplained at subsystems {listing(correlated)} is "
            "correlated from step to step. Likely causes are a drifting disturbance, noisy sensors, or a state or "
            "coupling that the fit lacks. Log that signal as an input, or raise hops.",
            RuntimeWarning,
            stacklevel=4,
        )
    if no_constant:
        warnings.warn(
            f"Subsystems {listing(no_constant)} are fitted with no constant term, because a signal there, or a sum of "
            "signals, never changes. A constant disturbance would show as an error in A or B. Vary that signal.",
            RuntimeWarning,
            stacklevel=4,
        )
