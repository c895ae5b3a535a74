"""Responses that a bus chooses at run time: for lost messages, for topologies, and for an uncertain model.

Everything here is in natural units, the ring's rows too, so a margin does not depend on the user's units. A *response*
is an array (T, n + m, p): the patch's [x; u] at each step after a unit disturbance in each of the bus's p states.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb

import numpy as np
import scipy

from slsdist.arrays import Bools, Floats
from slsdist.synthesis.fir import fir_column
from slsdist.systems.locality import Patch
from slsdist.systems.units import inverse

PENALTIES = 10.0 ** np.array([0, 1, 2, 3, 4, 6])  # on the square of what a response leaves unmet
MODERATE = 1  # the index of one of them

MAX_PATTERNS = 64  # in which two or more links are lost, beside those that shrink the patch

CAUTIONS = (1e1, 1e2, 1e3, 1e4)  # weights on the signals that uncertain entries multiply


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """rows: (n + r, n + m), the rows of [A B] for the patch and then for its ring. `patch` gives only the layout."""

    patch: Patch
    rows: Floats
    Q: Floats
    R: Floats
    horizon: int

    def unmet(self, response: Floats) -> Floats:
        """(..., T, n + r, p): Delta, by which the dynamics differ from each next step of the response."""
        n = self.patch.n
        unmet = self.rows @ response
        unmet[..., :-1, :n, :] -= response[..., 1:, :n, :]
        return unmet

    def residuals(self, response: Floats) -> Floats:
        """(..., p): the absolute sum of each column of Delta."""
        return np.asarray(np.abs(self.unmet(response)).sum(axis=(-3, -2)))

    def cost(self, response: Floats) -> float:
        """With what it leaves unmet, a natural unit of which costs about 1 to reject."""
        return float(
            (response * (scipy.linalg.block_diag(self.Q, self.R) @ response)).sum() + (self.unmet(response) ** 2).sum()
        )

    def best_response(self) -> Floats:
        """The cheapest that is exact. If there is none, one that is nearly so."""
        dynamics, ring = np.split(self.rows, [self.patch.n])
        patch = replace(self.patch, dynamics=dynamics, ring=ring[ring.any(axis=1)])
        if column := fir_column(patch, self.Q, self.R, self.horizon):
            return np.concatenate([column.x, column.u], axis=1)
        return self.response_among(np.ones(len(patch.members), dtype=bool))

    def response_among(self, members: Bools) -> Floats:
        """One in which only those members take part. What it does to any other bus is left unmet.

        Each column is the cheapest whose residual is below 1. If there is none, it has a moderate penalty.
        """
        candidates = self._penalized(members)
        passing = self.residuals(candidates) < 1
        best = np.where(passing.any(axis=0), passing.argmax(axis=0), MODERATE)
        return np.stack([candidates[k, :, :, column] for column, k in enumerate(best)], axis=-1)

    def _penalized(self, members: Bools) -> Floats:
        """For each penalty, the response that minimises cost + penalty |Delta|^2, by a Riccati recursion."""
        patch = self.patch
        states = np.flatnonzero(members.repeat(patch.state_sizes))
        signals = np.concatenate([states, patch.n + np.flatnonzero(members.repeat(patch.input_sizes))])
        n = len(states)
        dynamics = self.rows[np.ix_(states, signals)]
        outside = np.delete(self.rows, states, axis=0)[:, signals]
        penalties = PENALTIES[:, None, None]
        weight = scipy.linalg.block_diag(self.Q, self.R)[np.ix_(signals, signals)] + penalties * (outside.T @ outside)
        identity = np.broadcast_to(np.eye(n), (len(PENALTIES), n, n))
        cost_to_go = penalties * identity
        loops = []  # each takes x to [x; u]
        for _ in range(self.horizon):
            curvature = weight + dynamics.T @ cost_to_go @ dynamics
            loop = np.concatenate([identity, -inverse(curvature[:, n:, n:]) @ curvature[:, n:, :n]], axis=1)
            cost_to_go = loop.mT @ curvature @ loop
            loops.append(loop)
        x = np.eye(patch.n)[states, patch.own_states]
        responses = np.zeros((len(PENALTIES), self.horizon, patch.n + patch.m, x.shape[1]))
        for k, loop in enumerate(reversed(loops)):
            both = loop @ x
            responses[:, k, signals] = both
            x = dynamics @ both
        return responses


@dataclass(frozen=True, eq=False)
class DropoutResponses:
    """In order of preference. needs: (responses, members), the members that must hear of each.

    margin: the largest column sum of Delta in any of them.
    """

    responses: list[Floats]
    needs: Bools
    margin: float

    def choice(self, lost: Bools) -> int:
        """The first that does without those members. There is always one, since a bus can answer alone."""
        return int(np.argmin((self.needs & lost).any(axis=1)))


def dropout_responses(problem: LocalProblem, tick: Callable[[], None]) -> DropoutResponses:
    """A bus's responses for the patterns in which its messages can be lost, after Amo Alonso, Ho and Maestre.

    The first is for no loss. The others follow from the cheapest on.
    """
    patterns = _patterns(problem.patch)
    responses = [problem.best_response()]
    for members in patterns[1:]:
        tick()
        responses.append(problem.response_among(members))
    order = [0, *sorted(range(1, len(responses)), key=lambda k: problem.cost(responses[k]))]
    margin = float(problem.residuals(np.array(responses)).max())
    return DropoutResponses([responses[k] for k in order], patterns[order], margin)


def _patterns(patch: Patch) -> Bools:
    """The members that are reached: all, all but any one, all but any two and so on; and each smaller patch."""
    others = np.flatnonzero(patch.hops > 0).tolist()
    lost: list[tuple[int, ...]] = [(), *combinations(others, 1)]
    room = MAX_PATTERNS
    for count in range(2, len(others) + 1):
        room -= comb(len(others), count)
        if room < 0:
            break
        lost += combinations(others, count)
    lost += [tuple(np.flatnonzero(patch.hops > hops).tolist()) for hops in range(patch.hops.max())]
    return np.array([~np.isin(np.arange(len(patch.members)), each) for each in dict.fromkeys(lost)])


@dataclass(frozen=True, eq=False)
class SwitchingResponses:
    """responses: one for each topology, along the first axis.

    margin: the largest column sum of Delta, whichever response is chosen, and whichever topology holds at each step.
    """

    responses: Floats
    margin: float


def switching_responses(problems: Sequence[LocalProblem]) -> SwitchingResponses:
    """Topologies that differ only beyond the patch and its ring share a response."""
    distinct = {problem.rows.tobytes(): problem for problem in problems}
    found = {key: problem.best_response() for key, problem in distinct.items()}
    stacked = np.array(list(found.values()))
    by_step = np.max([np.abs(problem.unmet(stacked)).sum(axis=2) for problem in distinct.values()], axis=0)
    responses = np.array([found[problem.rows.tobytes()] for problem in problems])
    return SwitchingResponses(responses, float(by_step.sum(axis=1).max()))


@dataclass(frozen=True, eq=False)
class UncertainProblem:
    """A response for a model whose entries are known only to lie in intervals, after Ho and Doyle.

    `estimated` is for the likeliest model. least, most: like its `rows`, the ends of each entry's interval.
    """

    estimated: LocalProblem
    least: Floats
    most: Floats

    @property
    def _exposure(self) -> Floats:
        """(n + m,): how much a unit of each signal can add to a column sum of Delta, beyond the intervals' middles."""
        return np.asarray((self.most - self.least).sum(axis=0) / 2)

    def margin(self, response: Floats) -> float:
        """A bound on the column sums of Delta, for every model in the intervals. It never rises as they narrow."""
        middle = replace(self.estimated, rows=(self.least + self.most) / 2)
        return float((middle.residuals(response) + self._exposure @ np.abs(response).sum(axis=0)).max())

    def response(self, cheapest: Floats, last: Floats | None) -> Floats:
        """The first of the candidates whose margin is below 1, or else the cheapest.

        The `last` step's response is a candidate, so a bus that has once met the margin goes on meeting it.
        """
        unavoidable = self._exposure[self.estimated.patch.own_states].max()  # a response begins with the disturbance
        if unavoidable >= 1:
            return cheapest
        return next((each for each in self._candidates(cheapest, last) if self.margin(each) < 1), cheapest)

    def _candidates(self, cheapest: Floats, last: Floats | None) -> Iterator[Floats]:
        yield cheapest
        problem = self.estimated
        on_states, on_inputs = map(np.diag, np.split(self._exposure**2, [problem.patch.n]))
        for caution in CAUTIONS:
            yield replace(problem, Q=problem.Q + caution * on_states, R=problem.R + caution * on_inputs).best_response()
        if last is not None:
            yield last
