"""A group's share of a built-in plant, simulated where its buses run. It does no I/O.

What happens to the plant is known ahead, and comes among a step's signals. An array with no effect is left out.

    states    plant.state (at the first step), plant.origin, plant.disturbance, plant.jump, plant.noise
    inputs    plant.dither with plant.lower and plant.upper, plant.failed
    sensors   plant.noise, which is NaN for a missing reading

They come from `DiscretePlant.happenings`. The outputs are the next `plant.state`, and `plant.applied`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Csr, Floats, Ints, Sparse, distinct, shifted_columns
from slsdist.control.messaging.rounds import Exchange, Routine
from slsdist.control.step.signals import ByBus, Places, Saved, Signals, parameters_in
from slsdist.systems.formulas import Formulas, Parameters, Vector

STATE = "plant.state"
APPLIED = "plant.applied"


@dataclass(frozen=True, eq=False)
class Linear:
    """A x + B u. Both matrices have a column for each variable."""

    A: Csr
    B: Csr

    @classmethod
    def of(cls, A: Sparse, B: Sparse) -> "Linear":
        n, m = B.shape
        return cls(shifted_columns(A, 0, n + m), shifted_columns(B, n, n + m))

    @staticmethod
    def variables(x: Vector, u: Vector, operating: Vector) -> Vector:
        return np.concatenate([x, u])

    def from_variables(self, variables: Floats, parameters: Parameters) -> Floats:
        return np.asarray(self.A @ variables + self.B @ variables)

    def rows(self, states: Ints) -> "Linear":
        return Linear(self.A[states], self.B[states])

    def reads(self) -> Ints:
        return np.concatenate([self.A.indices, self.B.indices], dtype=np.int64)

    def reading_only(self, known: Ints) -> "Linear":
        return Linear(on_columns(self.A, known), on_columns(self.B, known))


# Each reads one vector of *variables*: the states, then the inputs, and for formulas then the operating point. A part
# reads only some of those, but adds the same terms in the same order, so it gives the same bits as the whole.
Equations = Linear | Formulas


def on_columns(matrix: Sparse, known: Ints) -> Sparse:
    """With just those columns, which ascend and hold all its entries. The entries keep their order."""
    columns = np.searchsorted(known, matrix.indices)
    return sp.csr_array((matrix.data, columns, matrix.indptr), shape=(matrix.shape[0], len(known)))


@dataclass(frozen=True, eq=False)
class PlantPart:
    """A group's equations, of either kind, and its sensors' rows `C`. They read `known` variables.

    own: where each of the group's own variables lies among the known.
    incoming: for each peer group, where the variables that it sends lie among the known.
    outgoing: for each peer group, which of the group's own variables it is sent.
    """

    linear: Linear | None
    formulas: Formulas | None
    C: Csr | None
    known: int
    own: Ints
    incoming: dict[int, Ints]
    outgoing: dict[int, Ints]


@dataclass(frozen=True, eq=False)
class WholePlant:
    """`C` is the sensors' [C D], if there are any."""

    equations: Equations
    C: Sparse | None

    def parts(self, places: Sequence[Places]) -> list[PlantPart]:
        """For the groups that have these places."""
        n = sum(len(each.states) for each in places)
        m = sum(len(each.inputs) for each in places)
        owned = [self.equations.variables(each.states, n + each.inputs, n + m + each.states) for each in places]
        group_of = np.zeros(sum(map(len, owned)), dtype=np.int64)
        place_of = np.zeros_like(group_of)
        for group, variables in enumerate(owned):
            group_of[variables] = group
            place_of[variables] = np.arange(len(variables))
        outgoing: list[dict[int, Ints]] = [{} for _ in places]
        parts = []
        for group, (at, variables) in enumerate(zip(places, owned, strict=True)):
            equations = self.equations.rows(at.states)
            C = None if self.C is None else self.C[at.sensors]
            sensed = np.zeros(0, dtype=np.int64) if C is None else C.indices
            known = distinct(np.concatenate([variables, equations.reads(), sensed]))
            groups = group_of[known]
            incoming = {peer: np.flatnonzero(groups == peer) for peer in distinct(groups).tolist() if peer != group}
            for peer, wanted in incoming.items():
                outgoing[peer][group] = place_of[known[wanted]]
            equations = equations.reading_only(known)
            part = PlantPart(
                linear=equations if isinstance(equations, Linear) else None,
                formulas=equations if isinstance(equations, Formulas) else None,
                C=None if C is None else on_columns(C, known),
                known=len(known),
                own=np.searchsorted(known, variables),
                incoming=incoming,
                outgoing=outgoing[group],
            )
            parts.append(part)
        return parts


def applied_input(u: Floats, happenings: Signals) -> Floats:
    """What the actuators make of the input."""
    inputs = happenings.inputs
    if "plant.dither" in inputs:
        u = np.clip(u + inputs["plant.dither"], inputs["plant.lower"], inputs["plant.upper"])
    return np.where(inputs["plant.failed"] > 0, 0.0, u) if "plant.failed" in inputs else u


class Simulator:
    """Each step calls `measured` and then `advance`, and is never taken back. `saved` is from a snapshot."""

    _state: Floats
    _applied: Floats

    def __init__(self, part: PlantPart, saved: Saved) -> None:
        equations = part.linear or part.formulas
        assert equations is not None
        self._part = part
        self._equations = equations
        self._due = {peer: len(at) for peer, at in part.incoming.items()}
        if STATE in saved:
            self._state = saved[STATE].values
            self._applied = saved[APPLIED].values

    def measured(self, told: Signals) -> Routine[Signals]:
        """The signals, with the measurement and the last input added."""
        if STATE in told.states:
            self._state = told.states[STATE]
            self._applied = told.inputs["applied"]
        told = replace(told, inputs=told.inputs | {"applied": self._applied})
        if self._part.C is None:
            return replace(told, states=told.states | {"x": _plus(self._state, told.states.get("plant.noise"))})
        readings = self._part.C @ (yield from self._known(told, self._applied))
        sensors = {"readings": _plus(readings, told.sensors.get("plant.noise"))}
        return replace(told, states=told.states | {"truth": self._state}, sensors=sensors)

    def advance(self, told: Signals, u: Floats, outputs: Signals) -> Routine[None]:
        """As `Scenario.advance` does for the whole plant."""
        self._applied = applied_input(u, told)
        known = yield from self._known(told, self._applied)
        following = self._equations.from_variables(known, parameters_in(told, 0, 1))
        if "plant.origin" in told.states:
            following -= told.states["plant.origin"]
        following += told.states.get("plant.disturbance", 0.0)
        following += told.states.get("plant.jump", 0.0)
        self._state = following
        outputs.states[STATE] = following
        if self._applied is not u:
            outputs.inputs[APPLIED] = self._applied

    def _known(self, told: Signals, u: Floats) -> Routine[Floats]:
        """The variables that the group's equations read. It takes one round."""
        part = self._part
        x = _plus(self._state, told.states.get("plant.origin"))
        own = self._equations.variables(x, u, told.states["setpoint"])
        frames = yield Exchange({peer: own[at] for peer, at in part.outgoing.items()}, self._due)
        known = np.empty(part.known)
        known[part.own] = own
        for peer, at in part.incoming.items():
            known[at] = frames[peer]
        return known

    def save(self, state_sizes: Ints, input_sizes: Ints) -> Saved:
        return {STATE: ByBus(self._state, state_sizes), APPLIED: ByBus(self._applied, input_sizes)}


def _plus(values: Floats, more: Floats | None) -> Floats:
    return values if more is None else values + more
