"""Lays a group's sweeps out for the compiled column step, with buses of a like size side by side."""

import numpy as np

from slsdist.arrays import Floats, Ints, offsets, owners, segment_indices, spans
from slsdist.compiled import LIBRARY, Struct, aligned, column_of, records, table_of
from slsdist.control.mpc.admm.route import Slots
from slsdist.control.mpc.admm.sweeps import (
    CARRIED,
    COST,
    FREE,
    NO_SIGNAL,
    OTHERS,
    REPEATS,
    STATES,
    TERMS,
    Sweeps,
    places_of,
)

NEARBY = 128  # consecutive buses, among which teams are formed. The owners' sums read them while they are in the cache
FILLED = 0.45  # the share of a team's work that must be its buses' own, and not padding; or else each goes alone
COST_WEIGHT = 2.0  # the curvature of a square


class Columns:
    """`struct` is for the loop, and `slots` for the route. The vectors are as in compiled/interface.h.

    cost_slots: those of the outputs that cost their square, in the order of their buses.
    """

    def __init__(self, sweeps: Sweeps, share_per_hop: float, *, on_copies: bool) -> None:
        buses = len(sweeps.patches.starts) - 1
        teams = _Teams(sweeps.shapes, buses)
        shape = teams.shapes
        lanes = teams.lanes[:, None]
        stages = shape.shape[1]
        width = shape[..., STATES] + shape[..., FREE]
        outputs = shape[..., OTHERS] + shape[..., CARRIED]
        is_saved = np.arange(stages) % LIBRARY.SAVED_EVERY == 0
        first_slots = offsets(places_of(shape) * lanes)
        first_gains = offsets(shape[..., FREE] * width * lanes)
        first_saved = offsets(shape[..., STATES] ** 2 * is_saved * lanes)
        terms = _Terms(sweeps, teams)
        stage_table = table_of(
            "Stage",
            states=shape[..., STATES].ravel(),
            free=shape[..., FREE].ravel(),
            outputs=outputs.ravel(),
            lines=terms.first_lines[terms.kinds],
            terms=terms.firsts[terms.kinds],
            values=terms.first_values[terms.kinds],
            slot=first_slots[:-1],
            gains=first_gains[:-1],
            saved=first_saved[:-1],
        )
        ends = first_slots[::stages]
        self._teams = table_of("Team", lanes=teams.lanes, first_slot=ends[:-1], end_slot=ends[1:], stale=stages)
        self._teams[:, column_of("Team", "bus") :][:, : LIBRARY.LANES] = teams.members
        self._stages = stages
        self.values = terms.values
        self.gains = aligned(first_gains[-1])
        self._varying = None
        if sweeps.labels is not None:  # no two buses then share a term
            self._varying = terms.positions.take(terms.sources.argsort()[sweeps.labels > 0], axis=1)

        count = int(ends[-1])
        self.pushed = pushed = self._place(sweeps, teams, first_slots, share_per_hop).astype(np.int32)
        self.weight = aligned(count)
        self.v = aligned(count)
        self.t = aligned(count)  # which takes no memory until it is used
        self.weight[self.cost_slots] = COST_WEIGHT
        self.unit = np.zeros(count * on_copies, dtype=np.float32)
        side = np.maximum(width, outputs).max(axis=1)
        scratch = np.maximum(2 * np.diff(ends), 3 * side**2 * teams.lanes) + side * teams.lanes
        self.struct = Struct(
            "Columns",
            teams=len(self._teams),
            stages=stages,
            team=records("Team", self._teams),
            stage=records("Stage", stage_table),
            line_end=terms.line_ends,
            across=terms.across,
            values=terms.values,
            gains=self.gains,
            saved=aligned(first_saved[-1]),
            feedback=np.zeros(0 if on_copies else first_gains[-1], dtype=np.float32),
            scratch=aligned(scratch.max()),
            share=self.share,
            unit=self.unit,
            weight=self.weight,
            v=self.v,
            t=self.t,
            squares=aligned(count * on_copies),
            pushes=len(pushed),
            pushed=pushed,
            disagreement=np.zeros(buses),
        )

    def _place(self, sweeps: Sweeps, teams: "_Teams", first_slots: Ints, share_per_hop: float) -> Ints:
        """Give each bus's places their slots. Returns the slots that are pushed."""
        count = int(first_slots[-1])
        stages = teams.shapes.shape[1]
        hops = sweeps.patches.hops
        shares = np.cumprod([1.0] + [share_per_hop] * hops.max(), dtype=np.float32)[hops]
        first_places = offsets(places_of(sweeps.shapes))
        first_stages = offsets(sweeps.shapes[:, REPEATS])
        signal = np.full(count, NO_SIGNAL, dtype=np.int32)
        step = np.zeros(count, dtype=np.int32)
        self.share = np.zeros(count, dtype=np.float32)
        pushed = []
        costs = []
        for buses in np.array_split(
            np.arange(len(teams.of_bus)), -(-len(teams.of_bus) // NEARBY)
        ):  # which fit the cache
            team = teams.of_bus[buses]
            runs = teams.runs[buses]
            lanes = teams.lanes[team, None, None]
            # Each of a stage's three parts is padded at its end.
            sizes = sweeps.shapes[runs, FREE:REPEATS]
            padded = teams.shapes[team, :, FREE:REPEATS]
            starts = first_slots[:-1].reshape(-1, stages)[team, :, None] + (padded.cumsum(axis=2) - padded) * lanes
            starts += teams.lane_of_bus[buses, None, None]
            counts = sizes.sum(axis=2).ravel()
            within = spans(np.zeros(sizes.size, dtype=np.int64), sizes.ravel())
            slots = starts.ravel().repeat(sizes.ravel()) + within * lanes.ravel().repeat(sizes.sum(axis=(1, 2)))
            places = segment_indices(first_places, runs.ravel())
            repeat = (buses[:, None] * stages + np.arange(stages) - first_stages[runs]).ravel()
            signals = sweeps.signals[places]
            steps = sweeps.steps[places] + repeat.repeat(counts)
            signal[slots] = np.maximum(signals, NO_SIGNAL)
            step[slots] = steps
            self.share[slots] = shares.take(signals, mode="clip") * ((steps >= sweeps.since[places]) & (signals >= 0))
            pushed.append(slots[sweeps.pushed[places]])
            costs.append(slots[signals == COST])
        self.cost_slots = np.concatenate(costs)
        ends = first_slots[::stages]
        strides = teams.lanes[teams.of_bus]
        self.slots: Slots | None = Slots(
            patches=sweeps.patches,
            signal=signal,
            step=step,
            first=ends[teams.of_bus] + teams.lane_of_bus,
            count=np.diff(ends)[teams.of_bus] // strides,
            stride=strides,
        )
        return np.sort(np.concatenate(pushed))

    def rewrite(self, values: Floats) -> None:
        """Give new values to the sweeps' terms that have labels."""
        assert self._varying is not None
        for positions in self._varying:
            self.values[positions] = values
        self._teams[:, column_of("Team", "stale")] = self._stages


class _Teams:
    """members: (teams, lanes), with -1 in an empty lane. lanes: how many each has. of_bus, lane_of_bus: the reverse.

    runs: (buses, stages), the run of each. shapes: (teams, stages, 4), the first columns of the largest runs' shapes.
    """

    def __init__(self, shapes: Ints, buses: int) -> None:
        lanes = LIBRARY.LANES
        self.runs = owners(shapes[:, REPEATS]).reshape(buses, -1)
        gains = (shapes[:, FREE] * (shapes[:, STATES] + shapes[:, FREE]))[self.runs].sum(axis=1)
        work = gains + (shapes[:, TERMS] + places_of(shapes))[self.runs].sum(axis=1)
        order = np.lexsort((-work, -gains, np.arange(buses) // NEARBY))
        members = np.append(order, np.full(-buses % lanes, -1)).reshape(-1, lanes)
        own_work = np.append(work, 0)[members]
        together = (own_work.mean(axis=1) >= FILLED * own_work.max(axis=1)) & (members[:, 1] >= 0)
        rest = members[~together]
        alone = np.full((np.count_nonzero(rest >= 0), lanes), -1)
        alone[:, 0] = rest[rest >= 0]
        self.members = np.vstack([members[together], alone])
        self.lanes = np.where(self.members[:, 1] >= 0, lanes, 1)
        team, lane = (self.members >= 0).nonzero()
        self.of_bus, self.lane_of_bus = np.zeros((2, buses), dtype=np.int64)
        self.of_bus[self.members[team, lane]] = team
        self.lane_of_bus[self.members[team, lane]] = lane
        self.runs_in_lanes = self.runs[np.where(self.members < 0, self.members[:, :1], self.members)]
        self.shapes = shapes[:, :REPEATS][self.runs_in_lanes].max(axis=1)


class _Terms:
    """The terms that any bus of a team has, for each *kind* of stage: one that is not as the stage before in all lanes.

    kinds: of each stage of each team. first_lines, firsts, first_values: where each kind's begin in `line_ends`,
    in `across` and in `values`. positions, sources: the two places in `values` to which each of the sweeps' own went.
    """

    def __init__(self, sweeps: Sweeps, teams: _Teams) -> None:
        is_new = np.asarray(np.diff(teams.runs_in_lanes, axis=2, prepend=-1).any(axis=1))
        self.kinds = is_new.cumsum() - 1
        team, stage = is_new.nonzero()
        kind, lane = (teams.members[team] >= 0).nonzero()
        runs = teams.runs_in_lanes[team[kind], lane, stage[kind]]
        own = sweeps.shapes[runs]
        padding = teams.shapes[team, stage][kind] - own[:, :REPEATS]
        counts = own[:, TERMS]
        self.sources = segment_indices(offsets(sweeps.shapes[:, TERMS]), runs)
        row, column = sweeps.terms[self.sources].T
        row = row + (row >= own[:, OTHERS].repeat(counts)) * padding[:, OTHERS].repeat(counts)
        column = column + (column >= own[:, STATES].repeat(counts)) * padding[:, STATES].repeat(counts)
        shape = teams.shapes[team, stage]
        outputs = shape[:, OTHERS] + shape[:, CARRIED]
        self.first_lines = offsets(outputs + shape[:, STATES] + shape[:, FREE])
        of_term = kind.repeat(counts)
        span = int(np.diff(self.first_lines).max())
        in_rows, by_row = np.unique((self.first_lines[of_term] + row) * span + column, return_inverse=True)
        line, columns = np.divmod(in_rows, span)
        of_merged = np.searchsorted(self.first_lines, line, "right") - 1
        rows = line - self.first_lines[of_merged]
        lines = np.concatenate([line, self.first_lines[of_merged] + outputs[of_merged] + columns])
        order = np.argsort(lines, kind="stable")
        self.across = np.concatenate([columns, rows])[order].astype(np.int32)
        ends = offsets(np.bincount(lines, minlength=self.first_lines[-1]))
        self.firsts = ends[self.first_lines]
        self.line_ends = (ends[1:] - self.firsts[:-1].repeat(np.diff(self.first_lines))).astype(np.int32)
        lanes = teams.lanes[team]
        self.first_values = offsets(np.diff(self.firsts) * lanes)
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        in_lane_0 = (rank.reshape(2, -1) - self.firsts[of_merged]) * lanes[of_merged] + self.first_values[of_merged]
        self.positions = in_lane_0[:, by_row] + lane.repeat(counts)
        self.values = aligned(self.first_values[-1])
        self.values[self.positions] = sweeps.values[self.sources]
