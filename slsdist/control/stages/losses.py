"""Counts and logs the messages that lossy links have dropped in a step."""

from collections import defaultdict

import numpy as np

from slsdist.control.messaging.rounds import Routine
from slsdist.control.step.group import Group
from slsdist.control.step.stage import Phase, Stage
from slsdist.control.step.step import Step


class LossesStage(Stage[None]):
    """Its note `messages` has the number that were due at the group's buses, and the number lost."""

    phase = Phase.CLIP

    @staticmethod
    def applies(group: Group) -> bool:
        return group.settings.network.loses

    def act(self, step: Step, state: None) -> Routine[None]:
        yield from ()
        channel = self.group.channel
        step.notes["messages"] = np.array([channel.due, channel.lost.total()], dtype=np.float64)

    def log(self, step: Step) -> None:
        group = self.group
        if not (group.channel.lost and group.events.wants("info")):
            return
        by_receiver: defaultdict[int, dict[str, int]] = defaultdict(dict)
        for (sender, receiver), count in sorted(group.channel.lost.items()):
            by_receiver[receiver][str(sender)] = count
        at = np.flatnonzero(np.isin(group.ids, list(by_receiver)))
        senders = [by_receiver[group.ids[k]] for k in at.tolist()]
        totals = [sum(counts.values()) for counts in senders]
        group.events.each("info", "lost", {"step": step.number}, at, messages=totals, senders=senders)
