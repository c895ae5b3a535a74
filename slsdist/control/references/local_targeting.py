"""Targets for a group of buses. The steady state is found by consensus ADMM, so no bus solves a global problem."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.messaging.news import PatchNews
from slsdist.control.messaging.product import PatchProduct
from slsdist.control.messaging.rounds import Routine, Vote
from slsdist.control.mpc.admm.copies import check_reach
from slsdist.control.mpc.admm.local_stopping import rounds_for
from slsdist.control.nonlinear.linearizer import Linearizer
from slsdist.control.patches.model import BusModel, Diagonals
from slsdist.control.references.steady import Steady, SteadyProblem, SteadyStart
from slsdist.control.references.steady_solver import FARTHEST, SteadySolver, steady_layout
from slsdist.control.references.targeting import Targeting, Traits
from slsdist.control.settings import ControllerSettings


class LocalTargeting(Targeting):
    """`connect` must run once before anything else."""

    def __init__(self, models: Sequence[BusModel], settings: ControllerSettings, tick: Callable[[], None]) -> None:
        for model in models:
            check_reach(model, model.planning, settings.locality)
        self._dynamics = PatchProduct.on_patches(
            models, [model.patch.dynamics[model.patch.own_states] for model in models]
        )
        self._constraints = PatchProduct.on_patches(models, [model.linear for model in models])
        traits = Traits(
            weighted=np.concatenate([model.Q.diagonal()[model.patch.own_states] > 0 for model in models]),
            idle=np.concatenate([model.terms.idle[model.states] > 0 for model in models]),
            size=np.concatenate([model.terms.size[model.states] for model in models]),
            state_only=np.concatenate([~model.linear[:, model.patch.n :].any(axis=1) for model in models]),
            lower=np.concatenate([model.terms.lower[model.states.stop :] for model in models]),
            upper=np.concatenate([model.terms.upper[model.states.stop :] for model in models]),
        )
        super().__init__(traits, steady_layout(models, settings.mpc), settings.mpc)
        self.linearizer = Linearizer.of_group(models) if settings.nonlinear else None
        self._models = models
        self._settings = settings
        self._tick = tick
        self._solvers: dict[int, SteadySolver] = {}

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        self._address = me, peers
        self._news = PatchNews(me, self._models, None)
        yield from self._dynamics.connect(me, peers)
        yield from self._constraints.connect(me, peers)
        if self.linearizer:
            yield from self.linearizer.connect(me, peers)

    def retune(self, terms: Diagonals, *, reweighed: bool) -> Routine[None]:
        """For a target that is reachable, and weights that are zero where they were."""
        layout = self._layout
        outcomes = np.flatnonzero(~terms.is_input)
        is_state = np.isin(np.sort(np.concatenate([layout.x, layout.values])), layout.x)
        values = outcomes[~is_state]
        self._traits = replace(self._traits, lower=terms.lower[values], upper=terms.upper[values])
        for solver in self._solvers.values():
            yield from solver.follow(terms, reweighed=reweighed)

    def dynamics(self, x: Floats, u: Floats) -> Routine[Floats]:
        return self._dynamics.apply(x, u)

    def constraints(self, x: Floats, u: Floats) -> Routine[Floats]:
        return self._constraints.apply(x, u)

    def steady(self, problem: SteadyProblem, before: SteadyStart | None) -> Routine[Steady]:
        if (rows := len(problem.push)) not in self._solvers:
            self._solvers[rows] = SteadySolver(self._models, self._settings, rows, self._tick)
            yield from self._solvers[rows].connect(*self._address)
        return (yield from self._solvers[rows].solve(problem, before if before and before.rows == rows else None))

    def largest_around(self, values: Floats) -> Routine[Floats]:
        if self._settings.mpc.stop == "vote":
            return np.full(len(values), (yield Vote(values.max(keepdims=True)))[0])
        return (yield from self._news.spread(values, rounds_for(FARTHEST, self._settings)))
