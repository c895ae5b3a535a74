"""Fits a sparse A and B to a run's data, with a bound on the error in each entry."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import scipy.sparse as sp
from scipy.special import stdtrit

from slsdist.arrays import Floats, Sparse, segment_indices
from slsdist.errors import InputError
from slsdist.records.run import Run
from slsdist.systems.locality import neighbourhood
from slsdist.systems.system import System

COLLINEAR = 1e-6  # the least singular value of the signals, each scaled to length 1


@dataclass(frozen=True, eq=False)
class Fit:
    """A model that was learned from data.

    Attributes:
        system: the fitted A and B, with the subsystems and links of the run's model.
        model_error: bounds on the errors in the entries of A and of B, as `synthesize` takes them.
        noise: (n,), the standard deviation of what the fit leaves unexplained in each state.
    """

    system: System
    model_error: tuple[Sparse, Sparse]
    noise: Floats


def fit_model(run: Run, *, hops: int = 1, confidence: float = 0.99) -> Fit:
    """Least squares for each subsystem, on its neighbours' states and inputs. The run's own A and B play no part.

    The bounds are Student's intervals, made simultaneous by Bonferroni's rule. They take the disturbances to be
    independent from step to step, and the plant to be linear and within the pattern.

    Args:
        run: its inputs must not follow from its states alone. The setting `simulation.dither` sees to that.
        hops: how far, on the communication graph, one subsystem may act on another.
        confidence: the chance, in long runs, that every entry is within its bound.
    """
    if not (
        isinstance(run, Run)
        and isinstance(hops, int)
        and hops >= 0
        and isinstance(confidence, Real)
        and 0 < confidence < 1
    ):
        raise InputError("fit_model takes a Run, a whole number of hops, and a confidence between 0 and 1.")
    scenario, system = run.scenario, run.scenario.system
    if scenario.outages or run.status == "diverged":
        raise InputError("A run with an outage has no one model, and one that diverged drowns it. Use another run.")
    states = run.x if scenario.grid else run.states
    following = states[1:] - [scenario.jump(t + 1) * np.ones(system.n) * bool(scenario.grid) for t in range(len(run.u))]
    signals, noise, blocks = np.hstack([states[:-1], run.u]), np.zeros(system.n), []
    members = [np.array(sorted(neighbourhood(system.communication, bus, hops))) for bus in range(len(system))]
    columns = [
        np.r_[segment_indices(system.state_offsets, near), system.n + segment_indices(system.input_offsets, near)]
        for near in members
    ]
    level = (1 - confidence) / (2 * system.state_sizes @ [len(each) for each in columns])
    for bus, used in enumerate(columns):
        own, freedom = np.arange(*system.state_offsets[bus : bus + 2]), len(signals) - len(used)
        lengths = np.maximum(np.linalg.norm(signals[:, used], axis=0), 1e-300)
        left, strengths, right = np.linalg.svd(signals[:, used] / lengths, full_matrices=False)
        if freedom < 2 or strengths[-1] < COLLINEAR:
            raise InputError(
                f"The run does not tell apart the {len(used)} signals that may act on subsystem {system.ids[bus]}. "
                "Run for more steps, with disturbances, and with simulation.dither."
            )
        solving = right.T / strengths / lengths[:, None]
        coefficients = solving @ (left.T @ following[:, own])
        noise[own] = np.sqrt(((following[:, own] - signals[:, used] @ coefficients) ** 2).sum(axis=0) / freedom)
        rounding = 1e-9 * np.linalg.norm(following[:, own], axis=0)
        errors = np.outer(np.linalg.norm(solving, axis=1), -stdtrit(freedom, level) * noise[own] + rounding)
        blocks.append((coefficients.ravel(), errors.ravel(), np.tile(own, len(used)), used.repeat(len(own))))
    values, errors, *at = map(np.concatenate, zip(*blocks, strict=True))
    model, bounds = (
        sp.csr_array((each, tuple(at)), shape=(system.n, system.n + system.m)) for each in (values, errors)
    )
    sizes, n = (system.state_sizes, system.input_sizes), system.n
    fitted = System(model[:, :n], model[:, n:], *sizes, communication=system.links, ids=system.ids, names=system.names)
    return Fit(fitted, (bounds[:, :n], bounds[:, n:]), noise)
