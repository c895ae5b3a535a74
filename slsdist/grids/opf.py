"""The DC optimal power flow as MATPOWER defines it, and the quadratic programs behind it.

Line flows are variables of their own, tied to the angles by x f = angle difference - shift. MATPOWER
divides by x instead. The optimum is the same, but this form stays well scaled when x is tiny.
"""

from dataclasses import dataclass

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from slsdist.arrays import Bools, Floats, Ints, Sparse, peak
from slsdist.errors import InfeasibleError, SlsdistError, listing
from slsdist.grids.case import Case
from slsdist.grids.swing import incidence
from slsdist.systems.system import adjacency

MAX_ROUNDS = 60  # of tangents; each round about halves the distance to the minimiser
_UNBOUNDED = "The OPF is unbounded: its cost falls without end. Give every generator finite limits."
_UNSOLVED = "Neither Clarabel nor HiGHS could solve the OPF. Check the data for extreme values."


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise sum(quadratic x^2 + linear x) subject to lower <= A x <= upper, by Clarabel or else by HiGHS."""

    quadratic: Floats
    linear: Floats
    A: Sparse
    lower: Floats
    upper: Floats

    def solve(self) -> Floats | None:
        """The minimiser, or None if the constraints cannot be met."""
        E, e, G, h = self._standard_form()
        rows = sp.csc_matrix(sp.vstack([E, G]))
        bounds = np.concatenate([e, h])
        cones = [clarabel.ZeroConeT(len(e)), clarabel.NonnegativeConeT(len(h))]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.direct_solve_method = "qdldl"  # single-threaded, so the result repeats bit for bit
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-7
        hessian = sp.csc_matrix(sp.diags_array(2 * self.quadratic))
        solution = clarabel.DefaultSolver(hessian, self.linear, rows, bounds, cones, settings).solve()
        status = str(solution.status)
        if status in ("Solved", "AlmostSolved"):
            # Across a tiny reactance, a tiny error in an angle is worth much power. The multipliers price it.
            residual = rows @ np.array(solution.x) + np.array(solution.s) - bounds
            if np.abs(residual * np.array(solution.z)).sum() <= 1e-7 * max(1.0, abs(solution.obj_val)):
                return np.array(solution.x)
        if status == "PrimalInfeasible":
            return None
        if status == "DualInfeasible":
            raise SlsdistError(_UNBOUNDED)
        return self.solve_by_highs()

    def solve_by_highs(self) -> Floats | None:
        """As `solve`, but more slowly. It ends on a vertex, and so bears badly scaled data.

        SciPy's HiGHS takes linear programs only. So each square is replaced by the highest of its tangents, and
        tangents are added at the solution until the cost that they miss is negligible.
        """
        E, e, G, h = self._standard_form()
        count = len(self.linear)
        squared = np.flatnonzero(self.quadratic)
        weight = self.quadratic[squared]
        pick = sp.eye_array(count, format="csr")[squared]
        # The tangent at a term's own minimum bounds that term from below.
        points = [np.zeros(len(squared)), -self.linear[squared] / (2 * weight)]
        cost = np.concatenate([self.linear, np.ones(len(squared))])
        for _ in range(MAX_ROUNDS):
            tangents = [[sp.diags_array(2 * weight * p) @ pick, -sp.eye_array(len(squared))] for p in points]
            solution = _linear_minimiser(
                cost,
                sp.hstack([E, sp.csr_array((len(e), len(squared)))]),
                e,
                sp.block_array([[G, None], *tangents]),
                np.concatenate([h, *(weight * p**2 for p in points)]),
            )
            if solution is None:
                return None
            x = solution[:count]
            missed = weight @ np.min((x[squared] - np.array(points)) ** 2, axis=0)
            if missed <= 1e-10 * max(1.0, abs(float(cost @ solution))):
                return x
            points.append(x[squared])
        raise SlsdistError(_UNSOLVED)

    def _standard_form(self) -> tuple[Sparse, Floats, Sparse, Floats]:
        """The constraints as E x = e and G x <= h."""
        A = sp.csr_array(self.A)
        equal = self.lower == self.upper
        above = np.isfinite(self.lower) & ~equal
        below = np.isfinite(self.upper) & ~equal
        h = np.concatenate([-self.lower[above], self.upper[below]])
        return A[equal], self.upper[equal], sp.vstack([-A[above], A[below]]), h


def _linear_minimiser(cost: Floats, E: Sparse, e: Floats, G: Sparse, h: Floats) -> Floats | None:
    from scipy.optimize import linprog  # importing it would slow every command

    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
    for method in ("highs-ipm", "highs-ds"):  # the simplex method alone can fail to prove infeasibility
        result = linprog(cost, G, h, E, e, bounds=(None, None), method=method, options=options)
        if result.status == 0:
            return np.array(result.x)
        # SciPy gives the same status to a program that HiGHS will not take as to an infeasible one.
        if result.status == 2 and "infeasible" in result.message.lower():
            return None
        if result.status == 3:
            raise SlsdistError(_UNBOUNDED)
    raise SlsdistError(_UNSOLVED)


@dataclass(frozen=True, eq=False)
class Dispatch:
    """The solution of a DC-OPF, for the N buses, G generators and L lines in service, in the case's order.

    Attributes:
        objective: cost per hour; None if the case has no costs.
        bus_ids: (N,), each bus's number.
        angles: (N,), in radians.
        generator_buses: (G,), each generator's bus number.
        generation: (G,), in MW.
        line_ends: (L, 2), bus numbers.
        flows: (L,), MW from the first end to the second.
        binding: (L,), whether a limit is reached.
        notes: what was assumed or left out.
    """

    objective: float | None
    bus_ids: Ints
    angles: Floats
    generator_buses: Ints
    generation: Floats
    line_ends: Ints
    flows: Floats
    binding: Bools
    notes: tuple[str, ...]


def dc_opf(case: Case, load: Floats | None = None) -> Dispatch:
    """Solve for the case's own loads, or for others in MW."""
    demand = (case.load if load is None else load) + case.shunt
    islands = connected_components(adjacency(case.branches.ends, len(case.ids)), directed=False)[1]
    _check_capacity(case, demand, islands)
    solution = _program(case, demand, islands, elastic=False).solve()
    if solution is None:
        raise InfeasibleError(f"The OPF of {case.name} is infeasible: {_shortfall(case, demand, islands)}")
    angles, flows, generation, _ = _parts(case, solution)
    generators = case.generators
    objective = None
    generation = np.clip(generation, generators.p_min, generators.p_max)
    if generators.polynomial is not None:
        owner, slope, intercept = generators.segments.T
        highest = np.full(len(generation), -np.inf)
        np.maximum.at(highest, owner.astype(int), slope * generation[owner.astype(int)] + intercept)
        polynomial = (generators.polynomial * generation[:, None] ** [0, 1, 2]).sum()
        objective = float(polynomial + highest[highest > -np.inf].sum())
    ids = case.ids
    binding = np.logical_or(*_binding(case, angles, flows))
    return Dispatch(
        objective, ids, angles, ids[generators.bus], generation, ids[case.branches.ends], flows, binding, case.notes
    )


def _parts(case: Case, solution: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Angles; then flows, outputs and the remaining variables in MW."""
    ends = np.cumsum([len(case.ids), len(case.branches.rows), len(case.generators.rows)])
    angles, flows, generation, rest = np.split(solution, ends)
    return angles, case.base_mva * flows, case.base_mva * generation, case.base_mva * rest


def _binding(case: Case, angles: Floats, flows: Floats) -> tuple[Bools, Bools]:
    """Which lines are at their ratings, and which at their angle limits."""
    lines = case.branches
    across = angles[lines.ends[:, 0]] - angles[lines.ends[:, 1]]
    at_rating: Bools = np.abs(flows) >= (1 - 1e-6) * lines.rating
    return at_rating, (across <= lines.angle_min + 1e-7) | (across >= lines.angle_max - 1e-7)


def _program(case: Case, demand: Floats, islands: Ints, *, elastic: bool) -> Program:
    """In per unit. The last variables are the piecewise-linear costs; or, if elastic, power unserved and spilt."""
    lines = case.branches
    generators = case.generators
    base = case.base_mva
    count = len(case.ids)
    fixed = case.reference.copy()
    # An island's angles are free up to a constant. If it has no reference, its first bus serves.
    fixed[np.unique(islands, return_index=True)[1][np.bincount(islands, fixed) == 0]] = True
    across = incidence(lines.ends, count)
    units = len(generators.rows)
    feeds = sp.csr_array((np.ones(units), (generators.bus, np.arange(units))), shape=(count, units))
    polynomial = generators.polynomial
    if polynomial is None:
        polynomial = np.outer(1 / np.clip(generators.p_max, 1e-3, 1e6), [0.0, 0.0, 1.0])
    owner, slope, intercept = generators.segments[: 0 if elastic else None].T
    priced, which = np.unique(owner, return_inverse=True)
    # Costs are brought near 1, so that the solver's tolerances mean the same in any currency.
    prices = np.abs(np.concatenate([base * polynomial[:, 1], base**2 * polynomial[:, 2], base * slope]))
    money = float(np.median(prices[prices > 0])) if prices.any() else 1.0
    extra = 2 * count if elastic else len(priced)
    segment = np.arange(len(owner))
    slack = sp.hstack([sp.eye_array(count), -sp.eye_array(count)]) if elastic else sp.csr_array((count, extra))
    on_output = sp.csr_array((-base * slope / money, (segment, owner.astype(int))), shape=(len(owner), units))
    on_cost = sp.csr_array((np.ones(len(owner)), (segment, which)), shape=(len(owner), extra))
    flow = sp.eye_array(len(lines.rows))
    nothing = np.zeros(count + len(lines.rows))
    constraints = [
        ([None, -across.T, feeds, slack], demand / base, demand / base),
        ([across, -flow * lines.reactance, None, None], lines.shift, lines.shift),
        ([across, None, None, None], lines.angle_min, lines.angle_max),
        ([None, flow, None, None], -lines.rating / base, lines.rating / base),
        ([None, None, sp.eye_array(units), None], generators.p_min / base, generators.p_max / base),
        ([sp.eye_array(count, format="csr")[fixed], None, None, None], case.angle[fixed], case.angle[fixed]),
        ([None, None, on_output, on_cost], intercept / money, np.full(len(owner), np.inf)),
        ([None, None, None, sp.eye_array(extra)], np.full(extra, 0.0 if elastic else -np.inf), np.full(extra, np.inf)),
    ]
    worth = 0.0 if elastic else 1 / money
    return Program(
        quadratic=np.concatenate([nothing, worth * base**2 * polynomial[:, 2], np.zeros(extra)]),
        linear=np.concatenate([nothing, worth * base * polynomial[:, 1], np.ones(extra)]),
        A=sp.block_array([blocks for blocks, _, _ in constraints]),
        lower=np.concatenate([lower for _, lower, _ in constraints]),
        upper=np.concatenate([upper for _, _, upper in constraints]),
    )


def _check_capacity(case: Case, demand: Floats, islands: Ints) -> None:
    generators = case.generators
    need = np.bincount(islands, demand)
    least, most = (np.bincount(islands[generators.bus], p, len(need)) for p in (generators.p_min, generators.p_max))
    margin = 1e-9 * max(1.0, peak(need))
    problems = []
    for k in np.flatnonzero((need > most + margin) | (need < least - margin)):
        place = "the grid" if len(need) == 1 else f"the island of buses {listing(case.ids[islands == k])}"
        if need[k] > most[k]:
            gap = f"give at most {most[k]:.6g} MW, so it is {need[k] - most[k]:.6g} MW short"
        else:
            gap = f"give at least {least[k]:.6g} MW, which is {least[k] - need[k]:.6g} MW too much"
        problems.append(f"{place} needs {need[k]:.6g} MW, and its generators {gap}")
    if problems:
        raise InfeasibleError(
            f"The OPF of {case.name} is infeasible: {'; '.join(problems[:5])}. Change the loads or generators."
        )


def _shortfall(case: Case, demand: Floats, islands: Ints) -> str:
    """There is enough generation, so the network is at fault. Find the least power that must go unserved."""
    solution = _program(case, demand, islands, elastic=True).solve()
    if solution is None:
        return (
            "its ratings (RATE_A), angle limits (ANGMIN and ANGMAX), phase shifts and reference angles contradict "
            "each other. Widen the limits."
        )
    angles, flows, _, slack = _parts(case, solution)
    parts = []
    for power, what in zip(slack.reshape(2, -1), ("is short at", "cannot leave"), strict=True):
        if count := np.count_nonzero(power > 1e-3 * slack.max()):
            parts.append(f"{power.sum():.6g} MW {what} buses {listing(case.ids[np.argsort(-power)[:count]])}")
    limits = ("ratings (RATE_A)", "angle limits (ANGMIN and ANGMAX)")
    causes = [
        f"lines {listing(f'{a}-{b}' for a, b in case.ids[case.branches.ends[tight]])} are at their {limit}"
        for tight, limit in zip(_binding(case, angles, flows), limits, strict=True)
        if tight.any()
    ]
    cause = f"because {', and '.join(causes)}. Widen those" if causes else "given the reference angles. Free one"
    return f"{' and '.join(parts)}, {cause}, or lower the loads."
