"""Lengthens plans where constraints slow a plant down, as when a cart must begin to brake far from its goal.

A cost-to-go knows of no constraint, and how much that matters depends on how far the plant has to go. So the longest
move is rehearsed, on the buses around the one that has furthest to go, and compared with one long plan.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, owners, peak, segment_indices, zero_for_nan
from slsdist.control.mpc.central import CentralMpc
from slsdist.control.mpc.plan import CentralPlan, PlanProblem
from slsdist.design.tail import MATTERS_AT_A_GIVEN_HORIZON, TerminalCost, explained, lengths_from, nearest_buses
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.systems.constraints import LinearConstraint
from slsdist.systems.riccati import WHOLE_STATES
from slsdist.systems.specification import Constraints, Cost, Specification
from slsdist.systems.system import System
from slsdist.systems.units import riccati_step

WINDOW_STATES = 48
LONGEST = 320  # steps, of the plan that the others are compared with
FOLLOWED = 0.2  # the share of each plan that the rehearsal applies. Plans at every step do a little better
GOOD_ENOUGH = 1.01
MET = 1e-3  # in natural units, over the size of the move
FEW = 1e-9


class Move(NamedTuple):
    """In model states. reference: NaN for no target. last_input: from which rates count."""

    state: Floats
    reference: Floats
    last_input: Floats

    def sizes(self, s: Specification) -> Floats:
        """(n,): how far each state has to go, by its cost, or in natural units if it has none of its own."""
        away = zero_for_nan(self.state - self.reference)
        weights = s.Q.diagonal()
        return np.asarray(np.abs(s.Q @ away) / np.sqrt(np.where(weights > 0, weights, np.inf)))


def can_be_rehearsed(system: System, s: Specification) -> bool:
    """A nonlinear plant's typical model says little of a long move, and prices make one that has no end."""
    limited = bool(np.isfinite([s.input_min, s.input_max, s.input_rate]).any())
    return (limited or s.has_state_constraints) and not system.formulas and not s.has_prices


def hardest_moves(scenario: Scenario) -> list[Move]:
    """Of its start, its changes of setpoint and its disturbances, the one that has furthest to go; or none."""
    s = scenario.specification
    rest = scenario.first_input()

    def move(deviation: Floats, step: int) -> Move:
        reference = np.zeros(len(deviation)) if scenario.grid else scenario.reference(step)
        return Move(deviation + zero_for_nan(reference), reference, rest)

    moves = [move(scenario.first_state(), 0), *(move(np.asarray(scenario.jump(t)), t) for t in scenario.setpoints if t)]
    if (pushes := scenario.disturbances).nnz:
        step = int((pushes.multiply(pushes) @ s.sizes().state ** -2).argmax())
        moves.append(move(pushes[step : step + 1].toarray()[0], step))
    hardest = max(moves, key=lambda each: peak(each.sizes(s)))
    return [hardest] if hardest.sizes(s).any() else []


def lengthened_for(move: Move, scenario: Scenario, config: Config, ending: TerminalCost) -> TerminalCost:
    """The shortest plan, from that `ending` on, with which the move costs little more than it must."""
    system = scenario.system
    s = scenario.specification
    if not can_be_rehearsed(system, s):
        return ending
    horizon = config.mpc.horizon
    length = horizon + ending.tail
    rehearsal = _Rehearsal(system, s, move, absolute=s.bounds.absolute and not scenario.grid)
    if length >= LONGEST or rehearsal.ends_unconstrained(length):
        return ending
    allowed = MATTERS_AT_A_GIVEN_HORIZON if "horizon" in config.mpc.model_fields_set else GOOD_ENOUGH
    if (loss := rehearsal.loss(length, cost_to_go=ending.cost_to_go)) <= allowed:
        return ending
    harm = f"cost {loss:.3g} times as much as longer ones" if np.isfinite(loss) else "lead to a dead end"
    why = f"under the constraints, plans of {length} steps would {harm}"
    cost_to_go = not (s.may_drift and system.n > WHOLE_STATES)
    lengths = [each for each in lengths_from(length) if each < LONGEST]
    enough = (each for each in lengths if rehearsal.loss(each, cost_to_go=cost_to_go) <= GOOD_ENOUGH)
    longer = explained(next(enough, LONGEST) - horizon, why, cost_to_go=cost_to_go)
    return replace(longer, warning=ending.warning)


class _Rehearsal:
    """Some buses in deviations from their steady state, with all the others at rest."""

    def __init__(self, system: System, s: Specification, move: Move, *, absolute: bool) -> None:
        centre = int(owners(system.state_sizes)[move.sizes(s).argmax()])
        buses = np.arange(len(system)) if system.n <= WINDOW_STATES else nearest_buses(system, centre, WINDOW_STATES)
        x = segment_indices(system.state_offsets, buses)
        u = segment_indices(system.input_offsets, buses)
        sizes = system.state_sizes[buses], system.input_sizes[buses]
        self._system = System(system.A[x][:, x], system.B[x][:, u], *sizes)
        self._sizes = s.sizes().state[x]
        self._input_sizes = s.sizes().input[u]
        rest, steady = self._steady_state(system, s, move, x, u)
        origin = rest if absolute else rest - zero_for_nan(move.reference[x])
        constraints = Constraints(
            input_min=s.input_min[u] - steady,
            input_max=s.input_max[u] - steady,
            input_rate=s.input_rate[u],
            state_min=s.state_min[x] - origin,
            state_max=s.state_max[x] - origin,
            state_penalty=s.state_penalty[x],
            linear=self._rows_within(s, x, u, zero_for_nan(move.reference), rest, steady),
        )
        cost = Cost(Q=s.Q[x][:, x], R=s.R[u][:, u], input_change=s.input_change[u][:, u])
        self._plain = Specification(self._system, cost, constraints)
        self._ending = self._plain.with_cost_to_go(self._system, None)
        self._start = move.state[x] - rest
        self._first_input = move.last_input[u] - steady
        self._losses: dict[tuple[int, bool], float] = {}

    def _steady_state(self, system: System, s: Specification, move: Move, x: Ints, u: Ints) -> list[Floats]:
        """The states and inputs that best hold the reference, with the other buses at theirs."""
        reference = zero_for_nan(move.reference)
        free = (np.isnan(move.reference) | (s.Q.diagonal() == 0))[x]
        moves = np.hstack([(self._system.A.toarray() - np.eye(len(x)))[:, free], self._system.B.toarray()])
        sizes = np.concatenate([self._sizes[free], self._input_sizes])
        unrest = (system.A @ reference - reference)[x]
        found = sizes * np.linalg.lstsq(moves * sizes / self._sizes[:, None], -unrest / self._sizes, rcond=FEW)[0]
        rest = reference[x]
        rest[free] += found[: free.sum()]
        return [rest, found[free.sum() :]]

    def _rows_within(
        self, s: Specification, x: Ints, u: Ints, reference: Floats, rest: Floats, steady: Floats
    ) -> list[LinearConstraint]:
        """The linear constraints that these buses own, as the others' rest leaves them."""
        rows = s.linear
        system = self._system
        deviation = np.zeros(len(reference))
        deviation[x] = rest - reference[x]
        values = rows.on_state @ deviation + rows.on_input[:, u] @ steady + rows.shift(reference)
        found = []
        both = sp.hstack([rows.on_state[:, x], rows.on_input[:, u]], format="csr")
        for k in np.flatnonzero(np.diff(both.indptr)).tolist():
            on_states, on_inputs = np.split(both[[k]].toarray()[0], [len(x)])
            terms = [
                {bus: part for bus, part in enumerate(np.split(row, starts[1:-1])) if part.any()}
                for row, starts in ((on_states, system.state_offsets), (on_inputs, system.input_offsets))
            ]
            limits = {"lower": rows.lower[k] - values[k], "upper": rows.upper[k] - values[k]}
            found.append(LinearConstraint(states=terms[0], inputs=terms[1], penalty=rows.penalty[k], **limits))
        return found

    def _plan(self, planner: CentralMpc, length: int, x: Floats, last: Floats) -> CentralPlan:
        return planner.solve(PlanProblem.plain(x, last, np.zeros(len(self._plain.linear.owner)), length))

    def ends_unconstrained(self, length: int) -> bool:
        """Whether LQR keeps every constraint from the second half of a first plan on. No longer plan is then better."""
        s = self._plain
        A = self._system.A.toarray()
        B = self._system.B.toarray()
        gain = riccati_step(A, B, s.Q.toarray(), s.R_feedback.toarray(), self._ending.whole_terminal.toarray())[1]
        plan = self._plan(CentralMpc(self._system, self._ending, length), length, self._start, self._first_input)
        states = [plan.x[length // 2]]
        for _ in range(LONGEST):
            states.append((A + B @ gain) @ states[-1])
        x = np.array(states)
        u = x @ gain.T
        changes = np.abs(np.diff(u, axis=0, prepend=plan.u[None, max(length // 2 - 1, 0)]))
        values = (s.linear.on_state @ x.T + s.linear.on_input @ u.T).T
        margin = MET * peak(self._start / self._sizes)
        beyond = [
            np.maximum(np.maximum(s.input_min - u, u - s.input_max), changes - s.input_rate) / self._input_sizes,
            np.maximum(s.state_min - x, x - s.state_max) / self._sizes,
            np.maximum(s.linear.lower - values, values - s.linear.upper) / s.linear.sizes(s.sizes()),
        ]
        return all(each.max(initial=0.0) <= margin for each in beyond)

    def loss(self, length: int, *, cost_to_go: bool) -> float:
        """The cost over that of one long plan. It is infinite if a plan is infeasible where that one is not."""
        if (length, cost_to_go) not in self._losses:
            self._losses[length, cost_to_go] = self._loss(length, self._ending if cost_to_go else self._plain)
        return self._losses[length, cost_to_go]

    @cached_property
    def _best(self) -> CentralPlan:
        return self._plan(CentralMpc(self._system, self._ending, LONGEST), LONGEST, self._start, self._first_input)

    def _loss(self, length: int, s: Specification) -> float:
        best = self._best
        least = self._costs(best.x, best.u)
        if not best.solved or least[-1] > least.mean():  # the plant runs away, which no plan can mend
            return 1.0
        steps = min(LONGEST, 2 * int(np.searchsorted(least.cumsum(), 0.999 * least.sum())) + length)
        planner = CentralMpc(self._system, s, length)
        stride = max(1, round(FOLLOWED * length))
        x = self._start[None]
        u = self._first_input[None]
        while len(x) <= steps:
            plan = self._plan(planner, length, x[-1], u[-1])
            if plan.violation.any() and not best.violation.any():
                return np.inf
            x = np.vstack([x, plan.x[1 : stride + 1]])
            u = np.vstack([u, plan.u[:stride]])
            if not peak(x[-1] / self._sizes) < peak(best.x / self._sizes) / FEW**0.5:
                return np.inf
        if best.violation.any():  # the cost then comes second
            ours, theirs = (self._excess(each[: steps + 1]) for each in (x, best.x))
            return float(max(ours.sum() / (theirs.sum() + FEW), ours.max() / (theirs.max() + FEW)))
        return float(self._costs(x[: steps + 1], u[1 : steps + 1]).sum() / least[:steps].sum())

    def _excess(self, x: Floats) -> Floats:
        """How far the states are beyond their hard bounds, in natural units."""
        return np.asarray(self._beyond(x) * np.isinf(self._plain.state_penalty) / self._sizes)

    def _beyond(self, x: Floats) -> Floats:
        """How far each state after the first is beyond its bounds, hard or soft."""
        s = self._plain
        return np.asarray(np.maximum(np.maximum(s.state_min - x[1:], x[1:] - s.state_max), 0.0))

    def _costs(self, x: Floats, u: Floats) -> Floats:
        """Of each step."""
        s = self._plain
        changes = np.diff(u, axis=0, prepend=self._first_input[None])
        terms = ((x[1:], s.Q), (u, s.R), (changes, s.input_change))
        soft = np.where(np.isfinite(s.state_penalty), s.state_penalty, 0.0)
        return np.asarray(sum((rows @ weight * rows).sum(axis=1) for rows, weight in terms) + self._beyond(x) @ soft)
