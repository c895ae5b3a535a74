"""Runs a user's algorithm: one object for each bus, with their exchanges in lockstep."""

from functools import lru_cache, partial
from itertools import count, pairwise
from typing import Any, NamedTuple

import numpy as np

from slsdist.arrays import Floats, Ints, offsets
from slsdist.control.algorithms.agent import Agent, Held, Mail, Post
from slsdist.control.algorithms.base import Bus, Place, Surroundings, as_words, from_words, packed, unpacked
from slsdist.control.algorithms.foresight import Foresight
from slsdist.control.algorithms.source import load
from slsdist.control.messaging.product import PatchProduct
from slsdist.control.messaging.rounds import Routine
from slsdist.control.step.group import Group
from slsdist.control.step.signals import ByBus, Saved
from slsdist.control.step.step import Stage, Step


class Memories(NamedTuple):
    """For each bus: its algorithm's memory, and on lossy links the last messages that it heard."""

    own: list[dict[Any, Any]]
    held: list[Held]


class AlgorithmStage(Stage[Memories]):
    """The objects are made in `connect`, once each bus has heard the bounds of its patch."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        source = group.settings.algorithm
        assert source is not None
        self._kind, self._warnings = load(source, group.tick)
        self._arguments = unpacked(source.arguments)
        self._post = Post(group)
        bounds = np.hstack([np.array([each.terms.lower, each.terms.upper])[:, each.states] for each in group.models])
        self._state_bounds = bounds
        foresee = partial(Foresight.at, rows=group.settings.mpc.preview_rows, state_bounds=bounds)
        self._surroundings = Surroundings(group.events, group.settings.network.seed, lru_cache(maxsize=1)(foresee))
        self._states = _slices(group.state_sizes)

    def connect(self) -> Routine[None]:
        group = self.group
        limits = yield from self._limits_of_patches()
        self._agents = []
        for index, inputs in enumerate(_slices(group.input_sizes)):
            group.tick()
            bus = Bus(group.models[index], limits[index], Place(index, self._states[index], inputs), self._surroundings)
            self._agents.append(Agent(self._kind, bus, self._arguments))

    def _limits_of_patches(self) -> Routine[list[Floats]]:
        """For each bus, (3, n + m): the lower bounds, upper bounds and rate limits on its patch's [x; u]."""
        group = self.group
        widths = [model.patch.n + model.patch.m for model in group.models]
        copies = PatchProduct.on_patches(group.models, [np.eye(width) for width in widths], remembers=False)
        yield from copies.connect(group.me, group.peers)
        lower, upper = self._state_bounds
        inputs = np.array([group.actuators.lower, group.actuators.upper, group.actuators.rate])
        limits = yield from copies.apply(np.array([lower, upper, np.full(len(lower), np.inf)]), inputs, unheard=np.nan)
        limits = np.where(np.isnan(limits), [[-np.inf], [np.inf], [np.inf]], limits)  # those of a silent peer
        return np.split(limits, offsets(widths)[1:-1], axis=1)

    def act(self, step: Step, state: Memories | None) -> Routine[Memories]:
        agents = self._agents
        state = state or Memories([agent.first_memory for agent in agents], [{} for _ in agents])
        held = [each.copy() for each in state.held]
        self._surroundings.step = step
        sent = []
        for agent, states, memory in zip(agents, self._states, state.own, strict=True):
            self.group.tick()
            sent.append(agent.begin(step.number, step.x[states].copy(), memory))
        yield from self._exchange_until_done(sent, held)
        step.wanted = np.concatenate([agent.u for agent in agents])
        step.warnings += self._warnings
        if step.number.bit_count() <= 1:  # ever more rarely, since it reads all that the objects hold
            step.warnings += self._stray_state_warnings()
        return Memories([agent.memory() for agent in agents], held)

    def _exchange_until_done(self, sent: list[Mail | None], held: list[Held]) -> Routine[None]:
        self._post.begin_step()
        for exchange in count():
            heard, stranded = yield from self._post.exchange(sent)
            if stranded:
                raise self._agents[stranded[0]].left_waiting(stranded[1])
            if all(mail is None for mail in sent):
                return
            lost = self._post.drop_lost(exchange, heard, held)
            for index, agent in enumerate(self._agents):
                if sent[index] is not None:
                    self.group.tick()
                    sent[index] = agent.resume(heard[index], lost[index] if lost else self._post.silent)

    def _stray_state_warnings(self) -> list[str]:
        names = sorted({name for agent in self._agents for name in agent.changed_attributes()})
        return [
            f"{self._kind.__name__} changes self.{name} as it runs, but only self.memory survives a restart, a reset "
            "or an outage. If later steps depend on it, keep it in self.memory."
            for name in names
        ]

    def save(self, state: Memories) -> Saved:
        words = [as_words(packed(both)) for both in zip(state.own, state.held, strict=True)]
        return {"memory": ByBus(np.concatenate(words), np.array([len(each) for each in words]))}

    def load(self, saved: Saved) -> Routine[Memories]:
        yield from ()
        memory = saved["memory"]
        both = [unpacked(from_words(memory.values[own])) for own in _slices(memory.sizes)]
        return Memories([own for own, _ in both], [held for _, held in both])


def _slices(sizes: Ints) -> list[slice]:
    return [slice(start, end) for start, end in pairwise(offsets(sizes).tolist())]
