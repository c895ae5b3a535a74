"""Runs the compiled loop, compiled/loop.c, and does for it what it cannot: rounds, OSQP, couplings and extensions."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from slsdist.arrays import Bools, Floats
from slsdist.compiled import LIBRARY, Struct
from slsdist.control.messaging.rounds import Exchange, Routine
from slsdist.control.mpc.admm.frames import Frames
from slsdist.control.mpc.admm.route import Route
from slsdist.control.mpc.admm.rows import Rows
from slsdist.control.mpc.admm.shared import SharedHolder
from slsdist.control.mpc.admm.stopping import Stopping

SLOTS_BETWEEN_SIGNS_OF_LIFE = 5_000_000  # over the iterations; some tens of milliseconds, so that Ctrl-C is heard too
T = TypeVar("T")


class Iterate(NamedTuple):
    """ADMM's variables, on the group's entries. The loop changes them in place.

    z: the plan within its constraints. u: the scaled multiplier. rho: the penalty. y: the plan that is handed on.
    factor: for each bus, by which balancing has moved its base penalties.
    """

    z: Floats
    u: Floats
    rho: Floats
    y: Floats
    factor: Floats


class Unsettled(NamedTuple):
    """What an extension adds to the judging of each entry.

    added_dual: to its dual residual. least_gap: of its distance from a hard constraint that holds.
    shortfall: how much of the room that the extension needs there it could not get.
    """

    added_dual: Floats
    least_gap: Floats
    shortfall: Floats


class Extension(Protocol):
    """Further variables, which are found in the same iterations and rounds. They take over the row step."""

    def start(self, rows: Rows, rho: Floats) -> Routine[Floats]:
        """Returns how much of each entry's room they take."""

    def to_owners(self, routine: Routine[T], stopped: Bools) -> Routine[T]:
        """The round from holders to owners, after the column step of those that have not `stopped`."""

    def to_holders(self, routine: Routine[T]) -> Routine[T]:
        """The round back."""

    def row_step(self, target: Floats, it: Iterate, done: Bools) -> Floats:
        """The new z. The entries of the buses that are `done` are not needed."""

    def finish_iteration(self, plan: Floats, iteration: int, done: Bools) -> Unsettled: ...


class Loop:
    """For one solver. `owners` must have been given a problem before each `run`."""

    def __init__(
        self,
        struct: Struct,
        owners: Struct,
        route: Route,
        frames: Frames,
        stopping: Stopping,
        shared: SharedHolder | None,
    ) -> None:
        """`struct` has the columns and the settings."""
        self._struct = struct
        self._owners = owners
        self._route = route
        self._frames = frames
        self._stopping = stopping
        self._shared = shared
        self._waiting = np.zeros_like(stopping.done)
        self._progress_every = 1 + SLOTS_BETWEEN_SIGNS_OF_LIFE // len(route.index)
        owners.set(waiting=self._waiting)
        struct.set(owners=owners, route=route.struct, news=frames.struct, stopping=stopping.struct)
        struct.set(shared=shared.struct if shared else None)

    @property
    def iterations(self) -> int:
        """Of the last run."""
        return int(self._struct.c.judged)

    def run(
        self, rows: Rows, it: Iterate, extension: Extension | None, *, warm: bool, traced: bool
    ) -> Routine[list[Floats]]:
        """Returns the trace, as in `Diagnostics`."""
        loop = self._struct.c
        loop.resume_at = 0
        loop.warm = warm
        loop.coupled = rows.problem.coupling is not None
        loop.extended = extension is not None
        loop.has_frames = self._frames.any or extension is not None
        loop.progress_every = 1 if traced else self._progress_every
        self._owners.set(added_dual=None, least_gap=self._shared.gap if self._shared else None, shortfall=None)
        trace = []
        shown = it.z
        lag: Floats | float = 0.0
        counted = 0
        while True:
            need = LIBRARY.slsdist_advance(loop)
            if need in (LIBRARY.TO_HOLDERS, LIBRARY.TO_OWNERS):
                yield from self._round(need, extension)
            elif need == LIBRARY.SUMS:
                assert self._shared is not None
                yield from self._shared.sum_parts()
            elif need == LIBRARY.COUPLING:  # a bus that has stopped repeats its last z, as its frames would
                shown = np.where(rows.layout.on_entries(self._stopping.stopped), shown, it.z)
                lag = yield from self._couple(rows, shown)
            elif need == LIBRARY.ROW_STEPS:
                self._take_row_steps(rows, it, extension, lag)
            else:
                if traced and need == LIBRARY.PROGRESS:
                    trace.append(np.array([*self._stopping.residuals, *rows.cost_and_excess(it.y)]))
                in_memory = loop.rounds_in_trees  # these rounds are only counted
                if not loop.has_frames:
                    in_memory += loop.rounds_to_holders + loop.rounds_to_owners
                if in_memory or not loop.has_frames:
                    yield Exchange({}, {}, in_memory - counted)
                    counted = in_memory
                if need == LIBRARY.FINISHED:
                    return trace

    def _round(self, way: int, extension: Extension | None) -> Routine[None]:
        loop = self._struct.c
        iteration = loop.iteration
        is_first = way == LIBRARY.TO_HOLDERS and not loop.rounds_to_owners
        routine = self._frames.swap(way, iteration, self._stopping.stopped, is_first=is_first)
        if not (extension and iteration):
            return routine
        if way == LIBRARY.TO_HOLDERS:
            return self._frames.among_those_in_touch(extension.to_holders(routine))
        return self._frames.among_those_in_touch(extension.to_owners(routine, self._stopping.stopped))

    def _couple(self, rows: Rows, z: Floats) -> Routine[Floats]:
        """Give the next row step the gradient at z of the terms between buses. Returns by how much that changed it."""
        problem = rows.problem
        assert problem.coupling is not None
        gradient = yield from self._frames.among_those_in_touch(problem.coupling(z))
        before = 0.0 if rows.linear is None else rows.linear
        rows.linear = gradient if problem.linear is None else gradient + problem.linear
        lag = rows.linear - before  # the row step sees that part of the cost an iteration late
        self._owners.set(len(z), linear=rows.linear, added_dual=lag)
        return lag

    def _take_row_steps(self, rows: Rows, it: Iterate, extension: Extension | None, lag: Floats | float) -> None:
        loop = self._struct.c
        z = self._route.offered[0]
        target = self._route.sums[0, : len(z)]
        if not (extension and loop.iteration):
            rows.solve_by_osqp(np.flatnonzero(self._waiting).tolist(), target, it.rho, z)
            return
        done = rows.layout.on_entries(self._stopping.done)
        z[:] = extension.row_step(np.where(done, it.z, target), it, done)
        added_dual, least_gap, shortfall = extension.finish_iteration(
            z if loop.on_copies else it.y, loop.iteration, done
        )
        self._owners.set(len(z), lower=rows.lower, upper=rows.upper)
        self._owners.set(len(z), added_dual=added_dual + np.abs(lag), least_gap=least_gap, shortfall=shortfall)
