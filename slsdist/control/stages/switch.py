"""Each bus works out from its patch's measurements which topology holds, and takes the response made for it."""

from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats, offsets
from slsdist.control.adaptation.modes import Belief, blend, surprises
from slsdist.control.adaptation.rows import Remodeller, SharedRows, Transitions, departure
from slsdist.control.messaging.product import Gather
from slsdist.control.messaging.rounds import Routine
from slsdist.control.step.group import Group
from slsdist.control.step.snapshot import ByBus, Saved
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step
from slsdist.synthesis.changing import SwitchingResponses, switching_responses


class Evidence(NamedTuple):
    """What the next measurement is compared with, each bus's belief, and the (n,) variances of `surprises`."""

    departed: Floats
    beliefs: list[Belief]
    variances: Floats


class SwitchStage(Stage[Evidence]):
    """A bus in doubt blends the responses. Delta is affine in a response, so the margin holds for a blend too."""

    phase = Phase.MODEL

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        models = group.given_models
        self._rows = SharedRows(group)
        self._transitions = Transitions(group)
        self._remodeller = Remodeller(group)
        self._own_rows = [model.topologies.reshape(group.settings.topologies, model.n, -1) for model in models]
        self._units = [model.patch.units[model.patch.own_states] for model in models]
        members = [model.patch.members for model in models]
        groups = np.concatenate([model.group_of_bus for model in models])
        self._gather = Gather(np.concatenate(members), groups, group.buses)
        self._members = np.split(self._gather.places, offsets([len(each) for each in members])[1:-1])

    @staticmethod
    def applies(group: Group) -> bool:
        return group.settings.topologies > 0

    def connect(self) -> Routine[None]:
        yield from self._rows.connect()
        yield from self._transitions.connect()
        yield from self._gather.connect(self.group.me, self.group.peers)
        self._shared = yield from self._rows.share(self._own_rows)
        self._synthesize()

    def _synthesize(self) -> None:
        self._made: list[SwitchingResponses] = []
        for index, topologies in enumerate(self._shared):
            self.group.tick()
            self._made.append(switching_responses([self._rows.problem(index, rows) for rows in topologies]))

    def retune(self, *, reweighed: bool) -> Routine[None]:
        yield from ()
        if reweighed:
            self._synthesize()

    def act(self, step: Step, state: Evidence | None) -> Routine[Evidence]:
        state = (yield from self._weighed(step, state)) if state else self._at_first(step)
        shares = [belief.shares() for belief in state.beliefs]
        step.responses = [blend(own, made.responses) for own, made in zip(shares, self._made, strict=True)]
        step.margins = np.array([made.margin for made in self._made])
        step.findings = {
            "topology": [int(belief.chances.argmax()) for belief in state.beliefs],
            "shares": ByBus(np.concatenate(shares), np.full(len(shares), len(shares[0]))),
        }
        # Buses that plan together must agree on each row, so its own bus decides it.
        shared = yield from self._rows.share(
            [blend(own, rows)[None] for own, rows in zip(shares, self._own_rows, strict=True)]
        )
        yield from self._remodeller.adopt(step, [rows for (rows,) in shared])
        return state

    def _at_first(self, step: Step) -> Evidence:
        beliefs = [Belief.at_first(self.group.settings.topologies)] * len(self.group.buses)
        return Evidence(departure(step), beliefs, np.zeros(len(step.x)))

    def _weighed(self, step: Step, state: Evidence) -> Routine[Evidence]:
        seen = yield from self._transitions.observe(step, state.departed)
        before = np.split(state.variances, offsets(self.group.state_sizes)[1:-1])
        found = []
        for transition, rows, units, own in zip(seen, self._own_rows, self._units, before, strict=True):
            misses = transition.after - (rows * transition.before).sum(axis=2)
            found.append(surprises(misses / units, own))
        own_surprises, variances = zip(*found, strict=True)
        heard = yield from self._gather.fetch(np.column_stack(own_surprises))
        in_patches = [heard[members].sum(axis=0) for members in self._members]
        beliefs = list(map(Belief.updated, state.beliefs, in_patches))
        return Evidence(departure(step), beliefs, np.concatenate(variances))

    def save(self, state: Evidence) -> Saved:
        group = self.group
        return {
            "departed": group.on_states(state.departed),
            "chances": group.at_each_bus(*np.column_stack([belief.chances for belief in state.beliefs])),
            "counts": group.at_each_bus(*np.column_stack([belief.counts.ravel() for belief in state.beliefs])),
            "variances": group.on_states(state.variances),
        }

    def load(self, saved: Saved) -> Routine[Evidence]:
        yield from ()
        chances = saved["chances"].values.T.copy()
        counts = saved["counts"].values.T.copy().reshape(*chances.shape, -1)
        return Evidence(saved["departed"].values, list(map(Belief, chances, counts)), saved["variances"].values)
