"""The DC optimal power flow, as MATPOWER defines it.

Line flows are variables of their own, tied to the angles by x f = angle difference - shift. MATPOWER
divides by x instead. The optimum is the same, but this form stays well scaled when x is tiny.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from slsdist.arrays import Bools, Floats, Ints, peak
from slsdist.errors import InfeasibleError, listing
from slsdist.grids.case import Case
from slsdist.grids.qp import Program
from slsdist.grids.swing import incidence
from slsdist.systems.system import adjacency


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
        objective = float(
            (generators.polynomial * generation[:, None] ** [0, 1, 2]).sum() + highest[highest > -np.inf].sum()
        )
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
