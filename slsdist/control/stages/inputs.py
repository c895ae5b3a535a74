"""The two ends of a step: what is remembered of earlier inputs, and the input that is answered with."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from slsdist.arrays import Floats, Ints, delayed, offsets, segment_max
from slsdist.control.messaging.rounds import Routine
from slsdist.control.step.group import Group
from slsdist.control.step.step import ArrayStage, Stage, Step
from slsdist.systems.specification import Actuators


class LastInputStage(ArrayStage):
    """Rate limits count from the input that the buses asked for, unless they are told that another was applied."""

    def act(self, step: Step, state: Floats | None) -> Routine[None]:
        yield from ()
        last_input = step.told.inputs.get("applied", state)
        assert last_input is not None
        step.last_input = step.acted = last_input
        if state is not None and "applied" in step.told.inputs:
            step.unasked = (last_input - state) * (self.group.delays == 0)

    def finish(self, step: Step, state: Floats | None) -> Routine[Floats]:
        yield from ()
        return step.u

    def sizes(self) -> Ints:
        return self.group.input_sizes


class InTransitStage(ArrayStage):
    """Keeps the inputs sent to delayed actuators, oldest first. Before the first step, the last input has held."""

    def act(self, step: Step, state: Floats | None) -> Routine[Floats]:
        yield from ()
        longest = self.group.settings.longest_delay
        delays = self.group.delays
        earlier = np.tile(step.last_input, (longest, 1)) if state is None else state
        history = np.vstack([earlier, step.last_input])
        step.acted = history[longest - delays, np.arange(len(delays))]
        sent = history[1:]
        step.committed = np.where(np.arange(longest)[:, None] < delays, delayed(sent, delays - longest), np.nan)
        # A bound or a price is on an input when it is sent, and a plan has the input where it acts.
        preview = step.preview
        assert preview is not None
        price = preview.input_price
        step.preview = replace(
            preview,
            input_min=delayed(preview.input_min, delays),
            input_max=delayed(preview.input_max, delays),
            input_price=None if price is None else delayed(price, delays),
        )
        return sent

    def sizes(self) -> Ints:
        return self.group.input_sizes


class ClipStage(Stage[None]):
    """Holds the input to its bounds and rate limits, and logs the step. Its outputs are `u` and `planned_state`."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._states = offsets(group.state_sizes)
        self._inputs = offsets(group.input_sizes)
        unlimited = np.full(self._inputs[-1], np.inf)
        self._unlimited = None if group.law.clips else Actuators(-unlimited, unlimited, unlimited)

    def act(self, step: Step, state: None) -> Routine[None]:
        yield from ()
        step.u = self._actuators(step).clip(step.wanted, step.last_input)
        step.outputs.inputs["u"] = step.u
        step.outputs.states["planned_state"] = step.planned_state

    def _actuators(self, step: Step) -> Actuators:
        return self._unlimited or step.actuators()

    def log(self, step: Step) -> None:
        events = self.group.events
        if events.wants("info"):
            events.each(
                "info",
                "step",
                {"step": step.number},
                state=self.group.on_states(step.x),
                setpoint=self.group.on_states(step.setpoint),
                input=self.group.on_inputs(step.u),
                saturated=segment_max(self._actuators(step).saturated(step.u), self._inputs) > 0,
                tracking_error=segment_max(np.abs(step.x - step.planned_state), self._states),
            )


class LossesStage(Stage[None]):
    """For lossy links. Its note `messages` has the number that were due at the group's buses, and the number lost."""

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
