"""Lays out the holder of the limits that many buses share. Its step is in compiled/shared.c."""

import numpy as np

from slsdist.arrays import Floats, nonzeros, offsets
from slsdist.compiled import LIBRARY, Struct, records, table_of
from slsdist.control.messaging.rounds import Routine
from slsdist.control.messaging.trees import Trees
from slsdist.control.mpc.admm.problem import Structure
from slsdist.control.patches.model import BusModel
from slsdist.control.step.signals import ByBus

NEWS_WIDTH = 4
UNMET, STIFFNESS, GAP, SUMS = range(4)  # those of each stage, and their number


class SharedHolder:
    """A *term* is a signal in a row. t: (stages, terms), ADMM's running sum at their copies.

    shares: over the group's entries, what this holder has of each. gap: likewise, of each value from its terms' sum.
    """

    def __init__(self, trees: Trees, structure: Structure, units: Floats) -> None:
        layout = structure.layout
        models = structure.models
        self._trees = trees
        bus, row, place, coefficient = nonzeros(list(map(_rows_on_stage, models)))
        node = offsets(trees.row_sizes)[bus] + row
        m, n = np.array([(each.terms.m, each.shares.on_states.shape[1] if each.shares else 0) for each in models])[
            bus
        ].T
        # In a plan, a row with inputs has the states of the stage before.
        lags = (m <= place) & (place < m + n) & ~trees.state_only[node] & (not structure.at_rest_throughout)
        measured, first, second = (layout.locate(layout.buses[bus], stage, place) for stage in (-1, 0, 1))
        located = layout.locate(layout.buses[bus], np.arange(layout.horizon)[:, None] - lags, place)
        self.shares = LIBRARY.SHARED_SHARE * np.bincount(located[located < layout.size], minlength=layout.size)
        self.gap = np.zeros(layout.size)
        self.t = np.zeros(located.shape)
        self._sizes = np.bincount(bus, minlength=len(models))
        self._parts = np.zeros((trees.nodes + len(trees.buses), max(SUMS * layout.horizon, NEWS_WIDTH)))
        terms = table_of(
            "SharedTerm",
            bus=bus,
            node=node,
            first=first,
            stride=second - first,
            measured=np.where(lags, measured - layout.size, -1),
            is_value=(place >= m + n).astype(np.int64),
        )
        children, parents = trees.own_links
        self.struct = Struct(
            "Shared",
            terms=len(terms),
            nodes=trees.nodes,
            buses=len(trees.buses),
            links=len(children),
            width=self._parts.shape[1],
            rounds=trees.rounds,
            has_frames=trees.has_frames,
            term=records("SharedTerm", terms),
            coefficient=coefficient * units[first],
            bus=trees.buses,
            child=children,
            parent=parents,
            t=self.t,
            weight=np.zeros_like(self.t),
            parts=self._parts,
            gap=self.gap,
        )

    def begin(self, start: ByBus | None) -> None:
        self.t[:] = 0.0 if start is None else start.fitted(self._sizes)
        self.gap[:] = 0.0

    def saved(self) -> ByBus:
        return ByBus(self.t.copy(), self._sizes)

    def sum_parts(self) -> Routine[None]:
        yield from self._trees.combine(self._parts, of_silent_child=_as_fixed)
        stiffness = self._parts[: self._trees.nodes, STIFFNESS::SUMS]
        stiffness[stiffness == 0] = 1.0  # below a parent that was never heard, the limit has no price


def _as_fixed(parts: Floats) -> Floats:
    """The parts of buses that will stay as they are, whatever the price."""
    fixed = parts.copy()
    values = parts[:, GAP::SUMS]
    fixed[:, UNMET::SUMS][:, : values.shape[1]] = values
    fixed[:, STIFFNESS::SUMS] = 0.0
    return fixed


def _rows_on_stage(model: BusModel) -> Floats:
    """The bus's terms of each row that it shares, less the row's value if it owns that."""
    if (shares := model.shares) is None:
        return np.zeros((0, model.terms.width))
    m = model.terms.m
    n = shares.on_states.shape[1]
    rows = np.zeros((len(shares.rows), model.terms.width))
    rows[:, : shares.on_inputs.shape[1]] = shares.on_inputs
    rows[:, m : m + n] = shares.on_states
    rows[shares.owned >= 0, m + n + shares.owned[shares.owned >= 0]] = -1.0
    return rows
