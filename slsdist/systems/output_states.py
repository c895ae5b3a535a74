"""A system with one more state for each output, which holds the output of the step before: z(t + 1) = C x(t) + D u(t).

A weight or a reference on an output is then one on a state, even with a term D u, and every planner and tracker takes
it. So it is with the rows of a nonlinear cost or constraint, which count as outputs here. Each subsystem's own states
come first. `System.output_states` says where the outputs lie, in their own order. Of those, `residual_states` hold
residuals, and `lagging_states` a constraint on states alone, which a plan's first step cannot change.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse, as_sparse, held, owners
from slsdist.systems.formulas import Formulas
from slsdist.systems.functions import FunctionRows
from slsdist.systems.outputs import Outputs
from slsdist.systems.system import System, links_of, on_same_buses, with_links


class States(Protocol):
    """Those of a system, or of one bus."""

    @property
    def n(self) -> int: ...

    @property
    def output_states(self) -> Ints: ...


def with_output_states(system: System, outputs: Outputs | None, functions: FunctionRows | None) -> System:
    if outputs is None:
        outputs = Outputs(sp.csr_array((0, system.n)), sp.csr_array((0, system.m)), np.zeros(0, dtype=np.int64))
    owner = np.concatenate([outputs.owner, functions.owner]) if functions else outputs.owner
    order = np.argsort(np.concatenate([owners(system.state_sizes), owner]), kind="stable")
    x, z = np.split(np.argsort(order), [system.n])
    into = _into(x, len(order))
    sizes = system.state_sizes + np.bincount(owner, minlength=len(system))
    on_signals = sp.csr_array(outputs.on_signals, copy=True)
    on_signals.resize((len(owner), system.n + system.m))  # a Scenario takes a function's slopes from its formulas

    def wider(A: Sparse, B: Sparse) -> tuple[Sparse, Sparse]:
        both = sp.vstack([sp.hstack([A, B]), on_signals], format="csr")[order]
        return both[:, : system.n] @ into.T, both[:, system.n :]

    links = with_links(system, links_of(system, outputs.on_signals, outputs.owner)).links
    exact = system.exact and wider(*system.exact)
    result = on_same_buses(system, *wider(system.A, system.B), sizes, communication=links, exact=exact)
    if sensors := system.sensors:
        process = None if sensors.process_noise is None else into @ sensors.process_noise
        sensors = replace(sensors, C=as_sparse(sensors.C @ into.T, "C"), process_noise=process)
    result.__dict__.update(sensors=sensors, output_states=z, _links_given=system._links_given)
    if functions:
        rows = z[len(outputs.owner) :]
        lagging = rows[functions.state_only & ~functions.is_residual]
        result.__dict__.update(residual_states=rows[functions.is_residual], lagging_states=lagging)
    if system.formulas or functions:
        plant = system.formulas or Formulas.linear(sp.hstack([system.A, system.B], format="csr"))
        parts = [plant, Formulas.linear(outputs.on_signals), *([functions.formulas] if functions else [])]
        formulas = Formulas.joined(parts).rows(order)
        variables = np.concatenate([x, len(order) + np.arange(system.m)])
        formulas = replace(formulas.reading(variables[formulas.reads()]), ids=np.repeat(system.ids, sizes))
        point = None if system.operating_point is None else into @ system.operating_point
        result.__dict__.update(formulas=formulas, operating_point=point, typical_parameters=system.typical_parameters)
    return result


def _into(places: Ints, size: int) -> Sparse:
    return sp.csr_array((np.ones(len(places)), (places, np.arange(len(places)))), shape=(size, len(places)))


def _own_states(system: States) -> Ints:
    return np.delete(np.arange(system.n), system.output_states)


def widened(system: States, states: Floats, outputs: Floats | float) -> Floats:
    """Vectors or rows over the states of a system that may have output states, from their two parts.

    A vector or rows of `outputs` may leave out the last ones, which are then NaN.
    """
    if not len(system.output_states):
        return states
    both = np.full((*states.shape[:-1], system.n), np.nan)
    both[..., _own_states(system)] = states
    both[..., system.output_states[: np.shape(outputs)[-1] if np.ndim(outputs) else None]] = outputs
    return both


def narrowed(system: States, values: Floats) -> Floats:
    """Without the entries of any output states."""
    return np.delete(values, system.output_states, axis=-1) if len(system.output_states) else values


def widened_columns(system: System, matrix: Sparse) -> Sparse:
    return sp.csr_array(matrix @ _into(_own_states(system), system.n).T)


def widened_weight(system: System, on_states: Sparse, on_outputs: Sparse) -> Sparse:
    into = _into(np.concatenate([_own_states(system), system.output_states]), system.n)
    return sp.csr_array(into @ sp.block_diag([on_states, on_outputs]) @ into.T)


def joined_references(system: States, on_states: Floats | None, on_outputs: Floats | None) -> Floats | None:
    """Rows from now on. The kind that is not given has no target. An output shows in its state a step later."""
    if on_outputs is None:
        return None if on_states is None else widened(system, on_states, np.nan)
    if on_states is None:
        on_states = np.full((1, system.n - len(system.output_states)), np.nan)
    if len(on_outputs) > 1:
        on_outputs = np.vstack([on_outputs[:1], on_outputs])
    count = max(len(on_states), len(on_outputs))
    return widened(system, held(on_states, 0, count), held(on_outputs, 0, count))
