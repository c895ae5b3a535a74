"""Carries the messages of users' algorithms from bus to bus, with one frame for each peer group in an exchange.

A frame begins with a flag for each of the sender's buses that the receiver knows: whether it has yielded, or has
returned.
So a step has one round more than it has exchanges, and buses that disagree on their number find out at once. The
messages follow, each as its sender, its receiver, its number of axes, its shape and its values.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.messaging.channel import Links, Stream
from slsdist.control.messaging.rounds import Exchange, Routine
from slsdist.control.step.group import Group

Mail = dict[int, Floats]  # by the id of the other bus
Held = dict[int, Mail]  # what a bus last heard, by the number of the exchange


class Post:
    """For a group. Buses are known by their index in it, or by their id."""

    def __init__(self, group: Group) -> None:
        self._me = group.me
        self._channel = group.channel
        self._ids = group.ids
        self._index = {bus: index for index, bus in enumerate(group.ids)}
        models = group.models
        members = np.concatenate([model.patch.members for model in models])
        known, first, self._far_end = np.unique(members, return_index=True, return_inverse=True)
        self._near_end = np.repeat(np.arange(len(models)), [len(model.patch.members) for model in models])
        self._known_ids = np.concatenate([model.member_ids for model in models])[first].tolist()
        groups = np.concatenate([model.group_of_bus for model in models])[first]
        self._group_of = dict(zip(self._known_ids, groups.tolist(), strict=True))
        self._rank = {bus: rank for rank, bus in enumerate(self._known_ids)}
        self._own = np.searchsorted(known, group.buses)
        self._inward = {peer: np.flatnonzero(groups == peer) for peer in group.peers}
        self._outward = {peer: np.unique(self._near_end[groups[self._far_end] == peer]) for peer in group.peers}
        self._links = None
        if group.settings.network.loses:
            self._links = Links(group.channel, Stream.ALGORITHM, members, group.buses[self._near_end])
            senders = (self._known_ids[far] for far in self._far_end.tolist())
            self._link_of = {pair: k for k, pair in enumerate(zip(senders, self._near_end.tolist(), strict=True))}

    def begin_step(self) -> None:
        self._active = list(self._inward)

    def exchange(self, sent: Sequence[Mail | None]) -> Routine[tuple[list[Mail], tuple[int, int] | None]]:
        """`sent` has None for a bus that has returned.

        Gives what each bus heard, in the order of the senders. If a bus waits for a peer that has returned, it also
        gives the first one's index and the second one's id.
        """
        yielded = np.array([mail is not None for mail in sent])
        heard: list[Mail] = [{} for _ in sent]
        parts: dict[int, list[Floats]] = {peer: [1.0 * yielded[self._outward[peer]]] for peer in self._active}
        for sender, mail in zip(self._ids, sent, strict=True):
            for receiver, values in (mail or {}).items():
                if (group := self._group_of[receiver]) == self._me:
                    heard[self._index[receiver]][sender] = values
                else:
                    parts[group] += np.array([sender, receiver, values.ndim, *values.shape], float), values.ravel()
        frames = yield Exchange({peer: np.concatenate(each) for peer, each in parts.items()}, dict.fromkeys(parts, -1))
        going = np.zeros(len(self._known_ids), dtype=bool)
        going[self._own] = yielded
        from_afar = set()
        for peer, frame in frames.items():
            flags = len(self._inward[peer])
            going[self._inward[peer]] = frame[:flags]
            for sender, receiver, values in _messages(frame[flags:]):
                heard[self._index[receiver]][sender] = values
                from_afar.add(self._index[receiver])
        for index in from_afar:
            heard[index] = {sender: heard[index][sender] for sender in sorted(heard[index], key=self._rank.__getitem__)}
        self._active = [peer for peer in self._active if yielded[self._outward[peer]].any()]
        waiting = np.flatnonzero(yielded[self._near_end] & ~going[self._far_end])
        if not len(waiting):
            return heard, None
        return heard, (int(self._near_end[waiting[0]]), self._known_ids[self._far_end[waiting[0]]])

    def drop_lost(self, exchange: int, heard: Sequence[Mail], held: Sequence[Held]) -> list[frozenset[int]] | None:
        """On lossy links, put the last message that came in the place of each lost one, and say whose those are.

        If none has come yet, the message is sent again until it arrives. On a link that is down it is then zero.
        """
        if self._links is None:
            return None
        dropped, dead = self._links.verdicts(exchange)
        lost_at = []
        for index, (receiver, mail) in enumerate(zip(self._ids, heard, strict=True)):
            before = held[index].get(exchange, {})
            arrived = {}
            lost = set()
            for sender, values in mail.items():
                link = self._link_of[sender, index]
                known = sender in before and before[sender].shape == values.shape
                if dead[link] or (dropped[link] and known):
                    mail[sender] = before[sender].copy() if known else np.zeros_like(values)
                    lost.add(sender)
                    self._channel.lost[sender, receiver] += 1
                else:
                    arrived[sender] = values.copy()
            self._channel.due += len(mail) - (receiver in mail)
            held[index][exchange] = before | arrived
            lost_at.append(frozenset(lost))
        return lost_at


def _messages(data: Floats) -> Iterator[tuple[int, int, Floats]]:
    at = 0
    while at < len(data):
        sender, receiver, axes = map(int, data[at : at + 3].tolist())
        start = at + 3 + axes
        shape = tuple(map(int, data[at + 3 : start].tolist()))
        at = start + math.prod(shape)
        yield sender, receiver, data[start:at].reshape(shape).copy()
