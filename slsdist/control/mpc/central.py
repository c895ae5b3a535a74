"""Centralized MPC, as a sparse QP for PIQP. It shares no solver with distributed controllers."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import piqp
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from slsdist.arrays import Bools, Floats, Ints, Sparse, owners, peak, segment_max
from slsdist.control.mpc.admm.stopping import ELASTIC, MET, REST_ELASTIC, SMALLEST_BOUND
from slsdist.control.mpc.plan import CentralPlan, PlanProblem, reachable_steps
from slsdist.errors import SlsdistError
from slsdist.systems.specification import Specification, bound_sizes
from slsdist.systems.system import System
from slsdist.systems.units import rescaled, unit_near

# With this many neighbours a bus, a sparse factorization fills in, and dense blocks stage by stage are far faster.
MESHED = 3.5
MAX_DENSE_STATES = 600
# It also fills in over a long horizon, once the states over time in a cut through the plant outnumber a stage's.
LONG_CUT = 4
FEW_STATES_OVER_TIME = 2_000  # below this, either way is fast
MAX_DENSE_VALUES = 100_000_000
NO_PRICE = 1e-6  # in natural units: an interior-point method leaves a little on every row
ELASTIC_ACCURACY = 1e-6  # where large penalties make the cost large
ELASTIC_REGULARIZATION = 1e-8  # of the multipliers, which are as large. With its usual one, PIQP finds no solution


@dataclass(frozen=True, eq=False)
class SparseQp:
    """Minimise w'Pw / 2 + c'w subject to E w = e, low <= G w <= high and lower <= w <= upper.

    w is [u(0..T-1); x(1..T); slacks]. This is the problem for a zero target and last input, and `sides` gives
    what x(0) makes of it. units, row_units: near the natural size of each entry of w, and of G w.
    """

    P: Sparse
    c: Floats
    E: Sparse
    G: Sparse
    lower: Floats
    upper: Floats
    e_from_x0: Sparse
    low: Floats
    high: Floats
    g_from_x0: Sparse
    units: Floats
    row_units: Floats

    def sides(self, x0: Floats) -> tuple[Floats, Floats, Floats]:
        """e, low and high."""
        known = self.g_from_x0 @ x0
        return self.e_from_x0 @ x0, self.low - known, self.high - known


def mpc_problem(system: System, s: Specification, horizon: int) -> SparseQp:
    n = system.n
    m = system.m
    linear = s.linear
    k = len(linear.owner)
    every = sp.eye_array(horizon)
    before = sp.eye_array(horizon, k=-1)
    first = sp.eye_array(horizon, 1)

    def over_time(*blocks: tuple[Sparse, Sparse]) -> Sparse:
        return sp.hstack([sp.kron(when, what, format="csr") for when, what in blocks], format="csr")

    E = sp.hstack([sp.kron(every, -system.B), sp.eye_array(horizon * n) - sp.kron(before, system.A, format="csr")])
    soft_states = soft_bounds(s)
    limited = np.isfinite(s.input_rate)
    ahead = sp.diags_array(linear.state_only.astype(float)) @ linear.on_state

    # One step's inequality rows: rate limits, soft state bounds, then linear constraints.
    rates = sp.eye_array(m, format="csr")[limited]
    states = sp.eye_array(n, format="csr")[soft_states]

    def rows(width: int, *parts: Sparse | None) -> Sparse:
        heights = (rates.shape[0], states.shape[0], k)
        return sp.vstack([sp.csr_array((h, width)) if p is None else p for h, p in zip(heights, parts, strict=True)])

    on_u = rows(m, rates, None, linear.on_input)
    on_last_u = rows(m, -rates, None, None)
    on_next_x = rows(n, None, states, ahead)
    on_x = rows(n, None, None, linear.on_state - ahead)
    G = over_time((every, on_u), (every, on_next_x)) + over_time((before, on_last_u), (before, on_x))
    low = np.concatenate([-s.input_rate[limited], s.state_min[soft_states], linear.lower])
    high = np.concatenate([s.input_rate[limited], s.state_max[soft_states], linear.upper])
    costs = [np.inf] * rates.shape[0], s.state_penalty[soft_states], linear.penalty
    penalty = np.tile(np.concatenate(costs), horizon)

    # A soft row may be moved up or down, each at its penalty.
    slack = sp.eye_array(len(penalty), format="csc")[:, np.isfinite(penalty)]
    count = 2 * slack.shape[1]
    weights = [
        sp.kron(every, s.R, format="csr")
        + sp.kron((every - before).T @ (every - before), s.input_change, format="csr"),
        *[s.Q] * (horizon - 1),
        s.whole_terminal,
        sp.csr_array((count, count)),
    ]
    x_min = np.where(soft_states, -np.inf, s.state_min)
    x_max = np.where(soft_states, np.inf, s.state_max)
    sizes = s.sizes(horizon)
    row_sizes = np.tile(np.concatenate([sizes.input[limited], sizes.state[soft_states], linear.sizes(sizes)]), horizon)
    of_slacks = np.tile(row_sizes[np.isfinite(penalty)], 2)
    return SparseQp(
        P=as_csc(2 * sp.block_diag(weights)),
        c=np.concatenate([np.zeros(horizon * (m + n)), np.tile(penalty[np.isfinite(penalty)], 2)]),
        E=as_csc(sp.hstack([E, sp.csr_array((horizon * n, count))])),
        G=as_csc(sp.hstack([G, slack, -slack])),
        lower=np.concatenate([np.tile(s.input_min, horizon), np.tile(x_min, horizon), np.zeros(count)]),
        upper=np.concatenate([np.tile(s.input_max, horizon), np.tile(x_max, horizon), np.full(count, np.inf)]),
        e_from_x0=sp.kron(first, system.A, format="csr"),
        low=np.tile(low, horizon),
        high=np.tile(high, horizon),
        g_from_x0=sp.kron(first, on_x, format="csr"),
        units=unit_near(np.concatenate([np.tile(sizes.input, horizon), np.tile(sizes.state, horizon), of_slacks])),
        row_units=unit_near(row_sizes),
    )


def soft_bounds(s: Specification) -> Bools:
    result: Bools = np.isfinite(s.state_penalty) & (np.isfinite(s.state_min) | np.isfinite(s.state_max))
    return result


def as_csc(matrix: Sparse) -> Sparse:
    result = sp.csc_matrix(matrix)
    result.eliminate_zeros()
    return result


class SlopePlaces:
    """Where each stage's [A B] lies in the equations E of a QP, once those are scaled and their columns reordered."""

    def __init__(self, system: System, E: Sparse, horizon: int, order: Ints, units: Floats) -> None:
        """`order` has the entry of w in each column, and `units` the unit of each entry."""
        n = system.n
        m = system.m
        self._E = E.copy()
        entry = order[owners(np.diff(E.indptr))]
        stage, row = np.divmod(E.indices, n)
        state = entry - horizon * m
        self._at = np.flatnonzero((stage < horizon) & (state != E.indices))
        column = np.where(state < 0, n + entry % max(m, 1), state % n)
        rows, columns = sp.hstack([system.A, system.B], format="csr").nonzero()
        keys = np.sort(rows.astype(np.int64) * (n + m) + columns)
        self._slope = np.searchsorted(keys, (row.astype(np.int64) * (n + m) + column)[self._at])
        self._stage = stage[self._at]
        self._factors = -units[entry[self._at]] / units[horizon * m + E.indices[self._at]]

    def equations(self, slopes: Floats) -> Sparse:
        self._E.data[self._at] = self._factors * slopes[self._stage, self._slope]
        return self._E


def _suits_dense_stages(system: System, horizon: int) -> bool:
    n = system.n
    if n <= MAX_DENSE_STATES and system.communication.nnz >= MESHED * len(system):
        return True
    if n * horizon < FEW_STATES_OVER_TIME or n * n * horizon > MAX_DENSE_VALUES:
        return False
    coupled = sp.csr_matrix(abs(system.A) + abs(system.A.T))
    place = np.argsort(reverse_cuthill_mckee(coupled, symmetric_mode=True))
    rows, columns = coupled.nonzero()
    bandwidth = peak(place[rows] - place[columns])
    return bandwidth * horizon >= LONG_CUT * n


def _counted_in_shift(problem: PlanProblem) -> Floats | None:
    """The disturbance, if the constraints' shift allows for it."""
    return problem.disturbance if problem.slopes is None else None


class CentralMpc:
    """MPC over the whole grid as one sparse QP, solved by the interior-point solver PIQP."""

    def __init__(
        self,
        system: System,
        specification: Specification,
        horizon: int,
        at_rest: Bools | None = None,
        held: Bools | None = None,
        accuracy: float = 1e-10,
    ) -> None:
        """`at_rest` marks the states that a terminal set holds at zero. `held` is as in `InputTiming`."""
        self._qp = qp = mpc_problem(system, specification, horizon)
        self._resting_states = np.flatnonzero([] if at_rest is None else at_rest)
        self._at_rest = horizon * (system.m + system.n) - system.n + self._resting_states
        qp.lower[self._at_rest] = qp.upper[self._at_rest] = 0.0
        # To stay at rest, the last input must be within one step of the steady one.
        stopping = np.flatnonzero(np.isfinite(specification.input_rate) & bool(len(self._at_rest)))
        self._last_inputs = (horizon - 1) * system.m + stopping
        self._last_rates = specification.input_rate[stopping]
        self._shape = (horizon, system.m)
        self._system = system
        self._specification = specification
        units = qp.units
        rows = qp.row_units
        self._sizes = specification.sizes(horizon)
        self._state_units = units[horizon * system.m :][: horizon * system.n]
        # The solver sees the problem in natural units.
        self._c = qp.c * units
        self._lower = qp.lower / units
        self._upper = qp.upper / units
        limits = np.abs(np.concatenate([self._lower, self._upper, qp.low / rows, qp.high / rows]))
        limits = limits[np.isfinite(limits) & (limits > 0)]
        self._least_amplitude = 1e-4 * limits.min() if len(limits) else 1e-150
        self._held = np.zeros(self._shape, dtype=bool) if held is None else held
        blocked = np.flatnonzero(self._held)
        entries = sp.eye_array(len(units), format="csr")
        equations = sp.vstack([qp.E, entries[blocked] - entries[blocked - system.m]], format="csc")
        self._equation_units = np.concatenate([self._state_units, units[blocked]])
        P, E, G = (
            as_csc(rescaled(M, left, units))
            for M, left in ((qp.P, units), (equations, 1 / self._equation_units), (qp.G, 1 / rows))
        )
        self._solver = piqp.SparseSolver()
        if not (specification.has_hard_state_constraints or len(self._at_rest)):
            self._solver.settings.infeasibility_threshold = np.inf  # large penalties would raise a false alarm
        self._order = np.arange(len(units))
        if _suits_dense_stages(system, horizon):
            self._solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
            slacks = (len(units) - horizon * (system.m + system.n)) // (2 * horizon)
            stages = [np.repeat(np.arange(horizon), size) for size in (system.m, system.n, slacks, slacks)]
            self._order = np.argsort(np.concatenate(stages), kind="stable")
            P = as_csc(P[self._order][:, self._order])
            E = as_csc(E[:, self._order])
            G = as_csc(G[:, self._order])
        self._E = E
        self._solver.settings.eps_abs = self._solver.settings.eps_duality_gap_abs = accuracy
        if accuracy == ELASTIC_ACCURACY:
            self._solver.settings.delta_init = ELASTIC_REGULARIZATION
        c, lower, upper = (values[self._order] for values in (self._c, self._lower, self._upper))
        self._solver.setup(P, c, E, np.zeros(E.shape[0]), G, qp.low / rows, qp.high / rows, lower, upper)

    @cached_property
    def _slope_places(self) -> SlopePlaces:
        return SlopePlaces(self._system, self._E, self._shape[0], self._order, self._qp.units)

    def _amplitude(self, problem: PlanProblem, outside: float) -> float:
        """The size of the plan to come, by its cost. Solving in units of it makes the tolerances relative."""
        s = self._specification
        natural = self._sizes
        states = problem.x0 if problem.disturbance is None else np.vstack([problem.x0, problem.disturbance])
        costly = peak(states * np.sqrt(s.Q.diagonal())), 1e-2 * peak(states / natural.state)
        sizes = natural.input, natural.state
        priced = [peak(price * size) for price, size in zip(problem.prices or (), sizes, strict=False)]
        return max(*costly, *priced, peak(problem.input_steps / natural.input), self._least_amplitude, outside)

    def plan(self, x0: Floats, last_input: Floats, shift: Floats) -> CentralPlan:
        return self.solve(PlanProblem.plain(x0, last_input, shift, self._shape[0]))

    def _box(self, problem: PlanProblem) -> list[Floats]:
        """The lower and upper bounds on w."""
        s = self._specification
        box = [self._qp.lower.copy(), self._qp.upper.copy()]
        inputs = self._held.size
        for side, far in enumerate((-np.inf, np.inf)):
            if problem.input_bounds:
                box[side][:inputs] = problem.input_bounds[side].ravel()
            if problem.state_bounds:
                hard = np.where(soft_bounds(s), far, problem.state_bounds[side]).ravel()
                box[side][inputs : inputs + len(hard)] = hard
        tolerance = np.resize(problem.rest_tolerance, len(problem.x0))[self._resting_states]
        box[0][self._at_rest] = 0.0 - tolerance
        box[1][self._at_rest] = tolerance
        last = self._last_inputs
        box[0][last], box[1][last] = np.clip([-self._last_rates, self._last_rates], box[0][last], box[1][last])
        return box

    def _sides(self, problem: PlanProblem) -> list[Floats]:
        """The lower and upper bounds on G w, in natural units."""
        s = self._specification
        qp = self._qp
        horizon = self._shape[0]
        soft = soft_bounds(s)
        limited = np.isfinite(s.input_rate)
        shift = problem.shift
        if (known := _counted_in_shift(problem)) is not None:  # here a constraint on the next state sees it anyway
            shift = shift - s.linear.state_only * (known @ s.linear.on_state.T)
        moved = np.hstack([problem.input_steps[:, limited], np.zeros((horizon, soft.sum())), shift]).ravel()
        moved += qp.g_from_x0 @ problem.x0
        rows = [qp.low.copy(), qp.high.copy()]
        for side, states in zip(rows, problem.state_bounds or (), strict=False):
            side.reshape(horizon, -1)[:, limited.sum() :][:, : soft.sum()] = states[:, soft]
        for side, values in zip(rows, problem.row_bounds or (), strict=False):
            side.reshape(horizon, -1)[:, limited.sum() + soft.sum() :] = values
        return [(side - moved) / qp.row_units for side in rows]

    def solve(self, problem: PlanProblem) -> CentralPlan:
        qp = self._qp
        x0 = problem.x0
        c = self._c.copy()
        box = self._box(problem)
        lowest, highest = (side[: self._held.size].reshape(self._shape) for side in box)
        rate = np.where(self._held, 0.0, self._specification.input_rate)
        steps, jumps = reachable_steps(problem.input_steps, lowest, highest, rate)
        problem = replace(problem, input_steps=steps)
        lower, upper = (side / qp.units for side in box)
        low, high = self._sides(problem)
        unit = self._amplitude(problem, np.maximum(lower, -upper).max(initial=0.0))
        e = np.zeros(len(self._state_units)) if problem.disturbance is None else problem.disturbance.ravel()
        varying = {}
        if problem.slopes is None:
            e = qp.e_from_x0 @ x0 + e
        else:
            varying["A"] = self._slope_places.equations(problem.slopes)
        if problem.prices:
            paid = np.concatenate(problem.prices, axis=None)
            c[: len(paid)] += paid * qp.units[: len(paid)]
        if problem.centre is not None:
            held = np.pad(np.tile(problem.centre, self._shape[0]), (self._held.size, 0))
            gradient = qp.P[:, : len(held)] @ held * qp.units
            c += gradient
            unit = max(unit, peak(gradient) / 2)
        on_changes = 2 * (problem.change_gradient() @ self._specification.input_change).ravel()
        c[: len(on_changes)] += on_changes * qp.units[: len(on_changes)]
        # PIQP drops a row with no bound for good, so one that has none at this step gets a distant one.
        high = np.where(np.isinf(low) & np.isinf(high), 1e6 * unit, high)
        self._solver.update(
            c=c[self._order] / unit,
            b=np.concatenate([e, -problem.input_steps[self._held]]) / self._equation_units / unit,
            h_l=low / unit,
            h_u=high / unit,
            x_l=lower[self._order] / unit,
            x_u=upper[self._order] / unit,
            **varying,
        )
        status = self._solver.solve()
        result = self._solver.result
        solved = status == piqp.PIQP_SOLVED
        info = result.info
        violation = segment_max(jumps.max(axis=0), self._system.input_offsets)
        if not solved and (self._specification.has_hard_state_constraints or len(self._at_rest)):
            plan = self._least_violation(problem, unit)
            return replace(plan, violation=np.maximum(plan.violation, violation))
        if not np.isfinite(result.x).all():
            raise SlsdistError(f"The centralized MPC solver failed with {status.name}. Shorten mpc.horizon.")
        horizon, m = self._shape
        n = len(x0)
        u, x, _ = np.split(unit * qp.units * result.x[np.argsort(self._order)], [horizon * m, horizon * (m + n)])
        linear = self._specification.linear
        prices = None
        if k := len(linear.owner):
            forces = np.where(np.abs(result.z_u - result.z_l) > NO_PRICE, result.z_u - result.z_l, 0.0)
            prices = (unit * forces / qp.row_units).reshape(horizon, -1)[:, -k:] / linear.length
        return CentralPlan(
            prices=prices,
            x=np.vstack([x0, x.reshape(horizon, n)]),
            u=u.reshape(horizon, m),
            cost=unit**2 * info.primal_obj,
            iterations=info.iter,
            primal_residual=unit * info.primal_res,
            dual_residual=unit * info.dual_res,
            solved=solved,
            violation=violation,
            unrest=0 * violation,
        )

    def _least_violation(self, problem: PlanProblem, amplitude: float) -> CentralPlan:
        """With an exact penalty in place of each hard constraint on states, and a weight in place of a terminal set."""
        system = self._system
        hard = self._specification
        sizes = np.r_[self._sizes.state, hard.linear.sizes(self._sizes)]
        penalties = np.r_[hard.state_penalty, hard.linear.penalty]
        is_hard = np.isinf(penalties)
        stake = max(amplitude, peak((penalties * sizes)[~is_hard]))
        # A limit on inputs alone gives way only once the others have.
        firm = np.r_[np.zeros(system.n, dtype=bool), hard.linear.input_only]
        bounded = np.r_[np.isfinite(hard.state_min) | np.isfinite(hard.state_max), np.ones(len(firm) - system.n, bool)]
        yields = is_hard & ~(firm & (is_hard & bounded & ~firm).any())
        on_states, on_rows = np.split(np.where(yields, ELASTIC * stake / sizes, penalties), [system.n])
        resting = np.isin(np.arange(system.n), self._resting_states)
        soft = copy.copy(hard)
        soft.state_penalty = on_states
        soft.linear = rows = replace(hard.linear, penalty=on_rows)
        soft.terminal = hard.terminal + sp.diags_array(REST_ELASTIC * ELASTIC * resting / self._sizes.state**2)
        plan = CentralMpc(system, soft, self._shape[0], held=self._held, accuracy=ELASTIC_ACCURACY).solve(problem)
        known = _counted_in_shift(problem)
        undisturbed = plan.x[1:] if known is None else plan.x[1:] - known
        now = plan.x[:-1] @ rows.on_state.T + plan.u @ rows.on_input.T
        values = np.where(rows.state_only, undisturbed @ rows.on_state.T, now) + problem.shift
        lower, upper = problem.state_bounds or (hard.state_min, hard.state_max)
        planned = np.hstack([plan.x[1:], values])
        lower, upper = (
            np.hstack([states + 0 * undisturbed, others + 0 * values])
            for states, others in zip((lower, upper), problem.row_bounds or (rows.lower, rows.upper), strict=True)
        )
        room = np.maximum(bound_sizes(lower, upper), SMALLEST_BOUND * amplitude * sizes)
        beyond = (np.maximum(np.maximum(lower - planned, planned - upper), 0.0) / room).max(axis=0) * is_hard
        violation = plan.violation.copy()
        np.maximum.at(violation, np.r_[owners(system.state_sizes), rows.owner], beyond * (beyond > MET))
        unrest = np.abs(plan.x[-1]) * resting / (amplitude * self._sizes.state)
        unrest *= unrest > ELASTIC_ACCURACY
        blamed = not violation.any()  # the weight brings no state quite to rest, so it cannot tell otherwise
        return replace(plan, violation=violation, unrest=segment_max(unrest, system.state_offsets) * blamed)
