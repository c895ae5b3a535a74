"""The problem of the steady state that is nearest to a reference, for the centralized and the distributed solver alike.

Over x and u, as deviations from the reference, it has the equations

    (I - A) x - B u + leak = push        the plant is at rest
    value = S x + T u                    for each linear constraint
    total = x - [A - I, B] path          for each state in a conserved quantity

A total is held at the present state. So x is that state plus something that the dynamics and inputs can add. Each
conserved quantity thus keeps its value, though no bus needs to know a sum over the whole plant. A leak is zero, but
for a passing forecast that adds to such a quantity. All three are written as (I - A) z - B v = push for a wider system,
whose states z at each bus are [x; values; totals], and whose inputs v are [u; paths; leaks].
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Bools, Floats, Ints, offsets, owners, spans
from slsdist.control.mpc.admm.problem import WarmStart
from slsdist.control.mpc.plan import PlanProblem, Trajectory
from slsdist.systems.constraints import LinearRows
from slsdist.systems.modes import changes
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.systems.units import Sizes, rescaled, unit_near

LEAK_WEIGHT = 1.0  # in natural units
HELD = 1e6  # likewise: on a targeted state's distance from the nearest steady state, while the cheapest input is found


@dataclass(frozen=True, eq=False)
class SteadyProblem:
    """For each row: (I - A) z - B v = push within the bounds, with z as near zero as may be where `targeted`.

    spare_inputs: whether several inputs may be equally near. The one that costs least by R is then the solution.
    distance: over z, how far the plant is from its last target. The further that is, the rougher the next may be.
    slopes: for a nonlinear plant, each row's own [A B] of the plant, as in a `PlanProblem`. deadline: as in a `Step`.
    """

    push: Floats
    targeted: Bools
    input_min: Floats
    input_max: Floats
    state_min: Floats
    state_max: Floats
    spare_inputs: bool
    distance: Floats
    slopes: Floats | None = None
    deadline: float = 0.0


@dataclass(frozen=True, eq=False)
class SteadyStart:
    """What the distributed solver may start from, if its next problem has as many rows. See `SteadySolver`."""

    rows: int
    relaxed: Bools
    warm_start: WarmStart


@dataclass(frozen=True, eq=False)
class Steady:
    """A solution. `accurate` is false at each bus where the solver did not converge, as when there is none."""

    z: Floats
    v: Floats
    accurate: Bools
    start: SteadyStart | None = None


class SteadyLayout:
    """Where some buses' signals lie in z, of length `n`, and in v, of length `m`.

    x, values, totals: positions in z. u, paths, leaks: positions in v. conserved: which states have a total and a leak.
    """

    def __init__(self, states: Ints, inputs: Ints, rows: Ints, paths: Ints, conserved: Bools) -> None:
        """The first four have a count for each bus."""
        self.conserved = conserved
        totals = np.bincount(owners(states)[conserved], minlength=len(states))
        self.state_sizes = states + rows + totals
        self.input_sizes = inputs + paths + totals
        self.n = int(self.state_sizes.sum())
        self.m = int(self.input_sizes.sum())
        first_state = offsets(self.state_sizes)[:-1]
        self.x = spans(first_state, states)
        self.values = spans(first_state + states, rows)
        self.totals = spans(first_state + states + rows, totals)
        first_input = offsets(self.input_sizes)[:-1]
        self.u = spans(first_input, inputs)
        self.paths = spans(first_input + inputs, paths)
        self.leaks = spans(first_input + inputs + paths, totals)

    def z(self, x: Floats, values: Floats | float, totals: Floats | float) -> Floats:
        """From its parts, each with a row per step, or without."""
        z = np.zeros((*x.shape[:-1], self.n))
        z[..., self.x] = x
        z[..., self.values] = values
        z[..., self.totals] = totals
        return z

    def v(self, u: Floats, paths: Floats | float, leaks: Floats | float) -> Floats:
        v = np.zeros((*u.shape[:-1], self.m))
        v[..., self.u] = u
        v[..., self.paths] = paths
        v[..., self.leaks] = leaks
        return v


def needs_wider_system(s: Specification) -> bool:
    return bool(len(s.linear.owner) or s.idle_states.any() or s.conserved_states.any())


def wider_system(
    system: System, s: Specification, sizes: Sizes, rows: LinearRows
) -> tuple[System, Floats, SteadyLayout]:
    """The system of z and v, with the units of [z; v]. A state on which nothing depends need not come to rest.

    The values have the equations of these `rows`.
    """
    n = system.n
    conserved = s.conserved_states
    x_unit, u_unit = np.split(sizes.units, [n])
    moves = sp.csc_array(changes(system, sizes.units)[conserved])
    column_owner = np.concatenate([owners(system.state_sizes), owners(system.input_sizes)])
    used = np.flatnonzero(np.diff(moves.indptr))
    used = used[np.argsort(column_owner[used], kind="stable")]
    moves = moves[:, used]
    lengths = np.sqrt(moves.multiply(moves).sum(axis=0))
    layout = SteadyLayout(
        states=system.state_sizes,
        inputs=system.input_sizes,
        rows=np.bincount(s.linear.owner, minlength=len(system)),
        paths=np.bincount(column_owner[used], minlength=len(system)),
        conserved=conserved,
    )
    into_z = sp.eye_array(layout.n, format="csc")
    into_v = sp.eye_array(layout.m, format="csc")
    x, values, totals = (into_z[:, at] for at in (layout.x, layout.values, layout.totals))
    u, paths, leaks = (into_v[:, at] for at in (layout.u, layout.paths, layout.leaks))
    rests = sp.diags_array((~s.idle_states).astype(np.float64))
    of_totals = sp.eye_array(n, format="csr")[conserved]
    own = x @ (rests @ system.A + sp.eye_array(n) - rests)
    A = (own + values @ rows.on_state + totals @ of_totals) @ x.T
    B = (x @ rests @ system.B + values @ rows.on_input) @ u.T - x @ of_totals.T @ leaks.T
    if len(used):
        # A path carries what many buses give or take, and ADMM is fastest if it is measured in such amounts.
        carried = np.clip(s.extent / 4, 2.0, 64.0)
        B = B - totals @ rescaled(moves, x_unit[conserved], carried / lengths) @ paths.T
    z_unit = layout.z(x_unit, unit_near(s.linear.sizes(sizes)), x_unit[conserved])
    v_unit = layout.v(u_unit, 1.0, x_unit[conserved])
    wider = System(A, B, layout.state_sizes, layout.input_sizes, communication=system.links, ids=system.ids)
    return wider, np.concatenate([z_unit, v_unit]), layout


@dataclass(frozen=True, eq=False)
class Aim:
    """A target's first state and input, and what the next target may start from.

    centre: (n,), what was added to its states. For a nonlinear plant, in model states:
    base: (n,), from where the states with no target were sought. steady_states: those that were found.
    """

    x: Floats
    u: Floats
    centre: Floats
    base: Floats
    start: SteadyStart | None
    steady_states: Trajectory | None


@dataclass(frozen=True, eq=False)
class Target:
    """A trajectory to aim at; see `Targeting`.

    x, u: a row per step, with x less the present setpoint. problem: what is left to plan, if the preview is long.
    miss: (n,), by how much the last row's steady state misses its reference; NaN if none was found.
    cut_short: whether that is because a node's time ran out.
    """

    x: Floats
    u: Floats
    problem: PlanProblem
    miss: Floats
    cut_short: bool
    aim: Aim
