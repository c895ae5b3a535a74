"""Each bus chooses a response that does without the members that its message will not reach at this step."""

import numpy as np

from slsdist.arrays import offsets
from slsdist.control.adaptation.rows import SharedRows, own_rows
from slsdist.control.messaging.channel import Links, Stream
from slsdist.control.messaging.rounds import Routine
from slsdist.control.step.group import Group
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step
from slsdist.synthesis.changing import DropoutResponses, dropout_responses


class DropoutStage(Stage[None]):
    """A sender is taken to know which of its links work at a step, as it would from a handshake."""

    phase = Phase.MODEL

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._rows = SharedRows(group)
        members = [model.patch.members for model in group.given_models]
        self._bounds = offsets([len(each) for each in members])
        self._links = None
        if group.settings.network.loses:
            senders = group.buses.repeat(np.diff(self._bounds))
            self._links = Links(group.channel, Stream.TRACKING, senders, np.concatenate(members))

    @staticmethod
    def applies(group: Group) -> bool:
        return group.settings.sls.dropouts

    def connect(self) -> Routine[None]:
        yield from self._rows.connect()
        self._shared = yield from self._rows.share([own_rows(model)[None] for model in self.group.given_models])
        self._synthesize()

    def _synthesize(self) -> None:
        self._made: list[DropoutResponses] = []
        for index, (rows,) in enumerate(self._shared):
            self._made.append(dropout_responses(self._rows.problem(index, rows), self.group.tick))

    def retune(self, *, reweighed: bool) -> Routine[None]:
        yield from ()
        if reweighed:
            self._synthesize()

    def act(self, step: Step, state: None) -> Routine[None]:
        yield from ()
        lost = np.any(self._links.verdicts(0), axis=0) if self._links else np.zeros(self._bounds[-1], dtype=bool)
        choices = [made.choice(own) for made, own in zip(self._made, np.split(lost, self._bounds[1:-1]), strict=True)]
        chosen = list(zip(self._made, choices, strict=True))
        step.responses = [made.responses[k] for made, k in chosen]
        step.margins = np.array([made.margin for made in self._made])
        step.findings = {"left_out": [int((~made.needs[k]).sum()) for made, k in chosen]}
