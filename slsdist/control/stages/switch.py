"""Each bus chooses among responses that were made ahead: by the topology, or by the messages that will be lost."""

from typing import NamedTuple

import numpy as np

from slsdist.arrays import Floats, offsets
from slsdist.control.estimation.shared_rows import Remodeller, SharedRows, Transitions, departure, own_rows
from slsdist.control.messaging.channel import Links, Stream
from slsdist.control.messaging.product import Gather
from slsdist.control.messaging.rounds import Routine
from slsdist.control.step.group import Group
from slsdist.control.step.signals import ByBus, Saved
from slsdist.control.step.step import Stage, Step
from slsdist.synthesis.changing import DropoutResponses, SwitchingResponses, dropout_responses, switching_responses

STAY = 0.95  # the chance assumed at first for a step with no switch; the buses are not told the plant's own chain
PRIOR_STEPS = 5  # in each topology, which that assumption is worth
STEPS_AHEAD = 3  # in which a response does most of its work
SURE = 0.8  # the chance above which a bus answers for one topology alone, so that a steady one leaves no offset
FORGETTING = 0.9  # of a state's mean squared miss, which stands for the size of its disturbances
LEAST_VARIANCE = 1e-12  # in natural units
FREEDOM = 3  # of Student's distribution, under which an occasional large push is no proof of a switch


def surprises(misses: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """For misses (topologies, states) of one bus: each topology's negative log-likelihood, and the new variances."""
    squares = misses * misses
    variances = FORGETTING * variances + (1 - FORGETTING) * squares.min(axis=0)
    scaled = squares / (FREEDOM * (variances + LEAST_VARIANCE))
    return (FREEDOM + 1) / 2 * np.log1p(scaled).sum(axis=1), variances


class Belief(NamedTuple):
    """What a bus makes of k topologies: a hidden Markov chain's filter, on how well each has predicted its patch.

    chances: (k,), that each held at the last step. counts: (k, k), of the steps from one to another.
    """

    chances: Floats
    counts: Floats

    @classmethod
    def at_first(cls, topologies: int) -> "Belief":
        """That the first topology holds, and that switches are rare."""
        identity = np.eye(topologies)
        return cls(identity[0], PRIOR_STEPS * (STAY * identity + (1 - STAY) / topologies))

    @property
    def _transitions(self) -> Floats:
        return np.asarray(self.counts / self.counts.sum(axis=1, keepdims=True))

    def updated(self, surprise: Floats) -> "Belief":
        """A step later. `surprise` is summed over the patch."""
        weights = self.chances[:, None] * self._transitions * np.exp(surprise.min() - surprise)
        joint = weights / weights.sum()
        return Belief(joint.sum(axis=0), self.counts + joint)

    def shares(self) -> Floats:
        """(k,): the weight of each topology in the bus's answer.

        Where switches are frequent, the last step's topology is a poor guess for the coming ones, so the bus hedges.
        """
        coming = [self.chances]
        for _ in range(STEPS_AHEAD):
            coming.append((coming[-1][:, None] * self._transitions).sum(axis=0))
        mean: Floats = np.mean(coming[1:], axis=0)
        return np.eye(len(mean))[mean.argmax()] if mean.max() > SURE else mean


def blend(shares: Floats, by_topology: Floats) -> Floats:
    """The weighted mean along the first axis. An entry that is the same in every topology keeps its bits."""
    likeliest = by_topology[shares.argmax()]
    return np.asarray(likeliest + (np.moveaxis(by_topology - likeliest, 0, -1) * shares).sum(axis=-1))


class Evidence(NamedTuple):
    """What the next measurement is compared with, each bus's belief, and the (n,) variances of `surprises`."""

    departed: Floats
    beliefs: list[Belief]
    variances: Floats


class SwitchStage(Stage[Evidence]):
    """A bus in doubt blends the responses. Delta is affine in a response, so the margin holds for a blend too."""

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
        blended = [blend(own, rows)[None] for own, rows in zip(shares, self._own_rows, strict=True)]
        shared = yield from self._rows.share(blended)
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


class DropoutStage(Stage[None]):
    """Each bus does without the members that it will not reach at this step, as it would know from a handshake."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._rows = SharedRows(group)
        members = [model.patch.members for model in group.given_models]
        self._bounds = offsets([len(each) for each in members])
        self._links = None
        if group.settings.network.loses:
            senders = group.buses.repeat(np.diff(self._bounds))
            self._links = Links(group.channel, Stream.TRACKING, senders, np.concatenate(members))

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
