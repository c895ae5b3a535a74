"""The control centre of a study with secondary control: when the DC-OPF is solved, and each area's control error."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Ints, Sparse
from slsdist.errors import SlsdistError, listing
from slsdist.grids.opf import Program
from slsdist.grids.swing import incidence
from slsdist.machines.network import Meters, Network
from slsdist.machines.simulator import Simulator
from slsdist.machines.study import Study

# For each MW beyond a limit, in units of the widest gap between two machines' marginal costs.
RAMP_PENALTY = 3.0
INTERCHANGE_PENALTY = 20.0
RATING_PENALTY = 2e3
CAPACITY_PENALTY = 1e5

AFTER_A_FAULT = 2.0  # seconds; until then the voltages, and so the loads, say little of what is to come
NOTICEABLE = 1e-4  # of the total load
ROUNDING = 1e-6  # of the total load; a grid at rest is not to be stirred by the solver's error
OVERLOADED = 1e-3  # of a rating
TELLING = 0.05  # the share of a machine's change that must cross the full lines in order to count


@dataclass(frozen=True, eq=False)
class Offers:
    """For the running machines: their buses' positions, outputs now and limits in MW, and cost coefficients."""

    bus: Ints
    output: Floats
    least: Floats
    most: Floats
    linear: Floats
    quadratic: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """output: of each offer, which is beyond its limits if generation is short. flow: on each line.

    overload: by how much each line's flow is beyond what its rating allows; below zero if it has room.
    """

    output: Floats
    flow: Floats
    overload: Floats


@dataclass(frozen=True, eq=False)
class _Limits:
    """Rows on the changes of the flows and of the outputs, with their bounds and the penalty for leaving those."""

    on_flows: Sparse | None
    on_outputs: Sparse | None
    lower: Floats
    upper: Floats
    penalty: float


def solve_dispatch(
    network: Network,
    meters: Meters,
    offers: Offers,
    lent: Floats,
    schedule: Floats | None,
    reach: tuple[Floats, Floats] | None = None,
) -> Solution:
    """lent: by bus, the power that storage and infinite buses give for now, and that the machines are to take over.

    schedule: each area's export, if that is to be held. reach: the outputs that can be ramped to by the next dispatch.

    It solves for changes, so the losses and the voltages' effect on loads are those of the moment. Every limit is
    elastic, because a grid that cannot meet them all still needs a dispatch. They give way in the order of their
    penalties.
    """
    buses = len(network.buses)
    lines = len(network.ends)
    count = len(offers.bus)
    across = sp.csr_array(sp.diags_array(meters.closed * 1.0) @ incidence(network.ends, buses))
    across.eliminate_zeros()
    island = network.islands(meters.closed)
    fed = np.isin(island, island[offers.bus])
    # The reactive flow is taken to stay as it is.
    room = np.sqrt(np.maximum(meters.rating**2 - meters.apparent**2 + meters.flow**2, 0.0))
    rated = np.isfinite(room) & meters.closed
    each = sp.eye_array(count)
    limits = [
        _Limits(None, each, offers.least - offers.output, offers.most - offers.output, CAPACITY_PENALTY),
        _Limits(
            sp.eye_array(lines, format="csr")[rated],
            None,
            (-room - meters.flow)[rated],
            (room - meters.flow)[rated],
            RATING_PENALTY,
        ),
    ]
    if schedule is not None:
        areas = sp.csr_array((np.ones(buses), (network.area, np.arange(buses))))
        missing = schedule - network.exports(meters.flow)
        limits.append(_Limits(areas @ across.T, None, missing, missing, INTERCHANGE_PENALTY))
    if reach is not None:
        limits.append(_Limits(None, each, reach[0] - offers.output, reach[1] - offers.output, RAMP_PENALTY))

    # The variables are the changes of the angles, flows and outputs, and then the excess over each limit.
    unit = max(1.0, float(np.abs(offers.output).mean()))
    feeds = sp.csr_array((np.ones(count), (offers.bus, np.arange(count))), shape=(buses, count))
    references = sp.eye_array(buses, format="csr")[np.unique(island, return_index=True)[1]]
    drop = sp.diags_array(np.where(meters.closed, unit * network.reactance, 1.0))
    blocks = [[None, -across.T, feeds], [across, -drop, None], [references, None, None]]
    balance = np.concatenate([lent * fed / unit, np.zeros(lines + references.shape[0])])
    rows = sp.block_array(blocks + [[None, each.on_flows, each.on_outputs] for each in limits], format="csr")
    physics = rows[: len(balance)]
    limited = rows[len(balance) :]
    lower, upper = (np.concatenate([getattr(each, side) for each in limits]) / unit for side in ("lower", "upper"))
    excess = sp.eye_array(len(lower))
    endless = np.full(len(lower), np.inf)
    linear, quadratic = _scaled_costs(offers, unit)
    free = np.zeros(buses + lines)
    found = Program(
        quadratic=np.concatenate([free, quadratic, np.zeros(len(lower))]),
        linear=np.concatenate([free, linear, *(np.full(len(each.lower), each.penalty) for each in limits)]),
        A=sp.block_array([[physics, None], [limited, excess], [limited, -excess], [None, excess]]),
        lower=np.concatenate([balance, lower, -endless, np.zeros(len(lower))]),
        upper=np.concatenate([balance, endless, upper, endless]),
    ).solve()
    if found is None:
        raise SlsdistError("The DC-OPF has no solution, as the lines' reactances cancel out. Check the negative ones.")
    flow = meters.flow + unit * found[buses : buses + lines]
    output = offers.output + unit * found[buses + lines :][:count]
    return Solution(output, flow, np.abs(flow) - room)


def _scaled_costs(offers: Offers, unit: float) -> tuple[Floats, Floats]:
    """Of a change of output. A price that all share changes nothing, as the total is given, so it is taken off."""
    movable = offers.most > offers.least
    if not movable.any():
        return np.zeros(len(movable)), np.ones(len(movable))
    ends = offers.linear + 2 * offers.quadratic * np.array([offers.least, offers.most])
    gap = float(np.ptp(ends[:, movable])) or 1.0
    marginal = offers.linear + 2 * offers.quadratic * offers.output
    return movable * (marginal - np.median(marginal[movable])) / gap, offers.quadratic * unit / gap


class Dispatcher:
    """Powers are in MW, and count from the start unless said otherwise.

    dispatch: (N,), the one in force. goal: (N,), the optimum, to which that leads as fast as the ramps allow.
    schedule: each area's whole export under the dispatch. warnings: what the latest optimum could not meet.
    loads_lines: (N,), 1 where more output would load the lines that are full, -1 where less would, or else 0.
    """

    def __init__(self, study: Study, simulator: Simulator) -> None:
        assert study.secondary is not None
        self._study = study
        self._secondary = study.secondary
        self._simulator = simulator
        self._network = network = simulator.network
        self._first = simulator.read()[2]
        self._machine_buses = network.positions(simulator.buses)
        self._storage_buses = network.positions([unit.bus for unit in study.storage])
        self._scheduled_flow = network.read().flow
        self._first_exports = network.exports(self._scheduled_flow)
        switching, self._faults = simulator.event_times()
        self._events = np.append(switching, [event.time for event in study.events if event.kind == "setpoint"])
        self._solved_at = -np.inf
        self.dispatch = np.zeros(len(self._first))
        self.goal = self.dispatch
        self._full = np.zeros(len(network.ends))  # the direction of each full line's flow
        self.loads_lines = np.zeros(len(self._first))
        self.schedule = self._first_exports
        self.warnings: list[str] = []

    def is_due(self, time: float) -> bool:
        """An event shows in the meters only once it is past."""
        began, ended = self._faults.T
        if ((began < time) & (time < ended + AFTER_A_FAULT)).any():
            return False
        after_event = ((self._solved_at <= self._events) & (self._events < time)).any()
        return bool(after_event) or time >= self._solved_at + self._secondary.dispatch_seconds - 1e-9

    def solve(self, time: float, meters: Meters, stored: Floats, setpoints: Floats, pinned: Floats) -> None:
        """stored: each storage unit's power. pinned: the setpoint that an event has fixed, or NaN, for each machine."""
        simulator = self._simulator
        network = self._network
        running = simulator.running()
        ramp = self._study.of_generators("ramp")
        linear, quadratic, p_min, p_max = map(self._study.of_generators, ("linear", "quadratic", "p_min", "p_max"))
        fixed = np.where(ramp > 0, (self._first + pinned).clip(p_min, p_max), simulator.read()[2])
        offers = Offers(
            bus=self._machine_buses[running],
            output=simulator.electrical()[running],
            least=np.where(np.isnan(fixed), p_min, fixed)[running],
            most=np.where(np.isnan(fixed), p_max, fixed)[running],
            linear=linear[running],
            quadratic=quadratic[running],
        )
        lent = network.slack_change() + np.bincount(self._storage_buses, stored, len(network.buses))
        held = self._first_exports if self._secondary.hold_interchange else None
        best = solve_dispatch(network, meters, offers, lent, held)
        now = np.where(ramp > 0, self._first + setpoints, fixed)[running]
        room = ramp[running] * self._secondary.dispatch_seconds
        stage = best
        if (np.abs(best.output - now) > room + NOTICEABLE * self._secondary.load).any():
            stage = solve_dispatch(network, meters, offers, lent, held, (now - room, now + room))
        self.goal = self._changes(best, offers)
        self.dispatch = self._changes(stage, offers)
        self._scheduled_flow = stage.flow
        self.schedule = network.exports(stage.flow)
        filled = stage.overload > -OVERLOADED * np.nan_to_num(network.rating, posinf=0.0)
        self._note_full(np.sign(stage.flow) * filled, meters)
        self.warnings = self._unmet(best, offers)
        self._solved_at = time

    def watch(self, meters: Meters) -> None:
        """A line that is overloaded counts as full until the next dispatch."""
        if (new := (meters.apparent > meters.rating) & (self._full == 0)).any():
            self._note_full(self._full + np.sign(meters.flow) * new, meters)

    def _note_full(self, directions: Floats, meters: Meters) -> None:
        """The other machines of an island make up for a change, by their ramps."""
        network = self._network
        self._full = directions
        self.loads_lines = np.zeros(len(self._first))
        if not directions.any():
            return
        factors = network.shift_factors(meters.closed, directions)[self._machine_buses]
        island = network.islands(meters.closed)[self._machine_buses]
        ramp = self._study.of_generators("ramp") * self._simulator.running()
        factors -= np.bincount(island, ramp * factors)[island] / np.maximum(np.bincount(island, ramp)[island], 1e-300)
        self.loads_lines = np.sign(factors) * (np.abs(factors) > TELLING) * (ramp > 0)

    def _changes(self, solution: Solution, offers: Offers) -> Floats:
        output = np.zeros(len(self._first))
        output[self._simulator.running()] = solution.output.clip(offers.least, offers.most)
        change = output - self._first
        return np.where(np.abs(change) > ROUNDING * self._secondary.load, change, 0.0)

    def _unmet(self, solution: Solution, offers: Offers) -> list[str]:
        network = self._network
        least = NOTICEABLE * self._secondary.load
        found = []
        if (short := np.abs(solution.output - solution.output.clip(offers.least, offers.most)).sum()) > least:
            found.append(
                f"Within their limits the machines miss the load by {short:.4g} MW, so the frequency cannot return to "
                "nominal. Widen the limits, or choose a smaller event."
            )
        if (lines := np.flatnonzero(solution.overload > OVERLOADED * network.rating)).size:
            names = listing(map(network.line_name, lines.tolist()))
            found.append(
                f"No dispatch keeps lines {names} within their ratings; the worst is "
                f"{solution.overload.max():.4g} MW over. Check the ratings, or give more machines a governor."
            )
        moved = network.exports(solution.flow) - self._first_exports
        if self._secondary.hold_interchange and (areas := np.flatnonzero(np.abs(moved) > least)).size:
            changes = listing(f"area {network.areas[k]} by {moved[k]:+.4g} MW" for k in areas)
            found.append(f"The areas cannot hold their first exports, so the dispatch moves them: {changes}.")
        return found

    def area_errors(self, meters: Meters, frequency: Floats, stored: Floats) -> Floats:
        """(2, N): each machine's share, by its ramp, of the two parts of its area's control error.

        One is the export beyond the schedule, less what is `stored`: the storage's power, but for its recharging. The
        other is the area's frequency times its natural response. An area that has split counts as one in each island.
        """
        study = self._study
        network = self._network
        running = self._simulator.running()
        parts = np.unique(network.area + len(network.areas) * network.islands(meters.closed), return_inverse=True)[1]
        area = parts[self._machine_buses]

        def by_area(values: Floats) -> Floats:
            return np.bincount(area, values * running, parts.max() + 1).astype(np.float64)

        def shares(values: Floats) -> Floats:
            return np.asarray(values * running / np.maximum(by_area(values)[area], 1e-300))

        exported = network.exports(meters.flow - self._scheduled_flow, parts)
        exported -= np.bincount(parts[self._storage_buses], stored, len(exported))
        response = by_area(study.of_generators("droop") + self._simulator.damping)
        biased = response * by_area(shares(self._simulator.inertia) * frequency)
        return np.array([exported[area], biased[area]]) * shares(study.of_generators("ramp"))
