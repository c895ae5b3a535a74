"""One bus's object of a user's algorithm, with every call into it checked; and the post between those objects."""

import math
from collections.abc import Iterator, Mapping, Sequence
from types import GeneratorType
from typing import Any

import numpy as np

from slsdist.arrays import Floats
from slsdist.control.algorithms.base import Algorithm, Bus, NotPlain, copied, packed
from slsdist.control.algorithms.naming import (
    described,
    place_of_definition,
    place_of_frame,
    place_of_return,
    place_of_yield,
)
from slsdist.control.messaging.channel import Links, Stream
from slsdist.control.messaging.rounds import Exchange, Routine
from slsdist.control.step.group import Group
from slsdist.errors import InputError, listing

Mail = dict[int, Floats]  # by the id of the other bus
Held = dict[int, Mail]  # what a bus last heard, by the number of the exchange
MAX_EXCHANGES = 10_000  # in one step


class Post:
    """Carries a group's messages, with one frame for each peer group in an exchange. Buses go by index or by id.

    A frame begins with a flag for each of the sender's buses that the receiver knows: whether it has yielded, or has
    returned. So a step has one round more than it has exchanges, and buses that disagree on their number find out at
    once. The messages follow, each as its sender, its receiver, its number of axes, its shape and its values.
    """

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
        self._last_heard: dict[tuple[int, int], Floats] = {}
        self.silent: frozenset[int] = frozenset()  # in the latest exchange
        self._links = None
        if group.settings.network.loses:
            self._links = Links(group.channel, Stream.ALGORITHM, members, group.buses[self._near_end])
            senders = (self._known_ids[far] for far in self._far_end.tolist())
            self._link_of = {pair: k for k, pair in enumerate(zip(senders, self._near_end.tolist(), strict=True))}

    def begin_step(self) -> None:
        self._active = list(self._inward)
        self._exchanges = 0

    def _messages_from(self, peer: int, frame: Floats | None, sent: Floats) -> Iterator[tuple[int, int, Floats]]:
        """A silent peer repeats that exchange of an earlier step, or else answers each message with zeros."""
        if frame is not None:
            self._last_heard[peer, self._exchanges] = frame
        if (frame := self._last_heard.get((peer, self._exchanges))) is not None:
            return _messages(frame[len(self._inward[peer]) :])
        own = _messages(sent[len(self._outward[peer]) :])
        return ((receiver, sender, np.zeros_like(values)) for sender, receiver, values in own)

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
        send = {peer: np.concatenate(each) for peer, each in parts.items()}
        frames = yield Exchange(send, dict.fromkeys(parts, -1), may_hold=np.inf)
        going = np.zeros(len(self._known_ids), dtype=bool)
        going[self._own] = yielded
        from_afar = set()
        self.silent = frozenset(self._known_ids[k] for peer in parts.keys() - frames.keys() for k in self._inward[peer])
        for peer in parts:
            flags = len(self._inward[peer])
            going[self._inward[peer]] = frames[peer][:flags] if peer in frames else yielded.any()
            for sender, receiver, values in self._messages_from(peer, frames.get(peer), send[peer]):
                heard[self._index[receiver]][sender] = values
                from_afar.add(self._index[receiver])
        self._exchanges += 1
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


class Agent:
    """`begin` and `resume` give the bus's mail, or None once it has returned its input `u`."""

    u: Floats

    def __init__(self, kind: type[Algorithm], bus: Bus, arguments: Mapping[str, Any]) -> None:
        self._kind = kind
        self._bus = bus
        self._reach = frozenset(bus.patch.ids)
        self._when = "at its start"
        self._own = kind.__new__(kind)
        Algorithm.__init__(self._own, bus)  # a subclass need not call this itself
        try:
            kind.__init__(self._own, bus, **copied(dict(arguments)))
        except (Exception, SystemExit) as error:
            raise self._mistake(f"raised {described(error, kind)}.") from error
        self.first_memory = self.memory()
        self._attributes = self._other_attributes()

    def begin(self, step: int, x: Floats, memory: dict[Any, Any]) -> Mail | None:
        self._when = f"at step {step}"
        self._exchanges = 0
        self._bus.lost = frozenset()
        self._own.memory = copied(memory)
        try:
            result = self._own.step(x)
        except (Exception, SystemExit) as error:
            raise self._mistake(f"raised {described(error, self._kind)}.") from error
        if isinstance(result, GeneratorType):
            self._generator = result
            self._frame = result.gi_frame  # it tells the line of the return, when the generator no longer does
            return self._advanced(None)
        self._frame = None
        self.u = self._input(result)
        return None

    def resume(self, heard: Mail, lost: frozenset[int]) -> Mail | None:
        self._bus.lost = lost
        return self._advanced(heard)

    def _advanced(self, heard: Mail | None) -> Mail | None:
        try:
            sent = self._generator.send(heard)
        except StopIteration as stop:
            self.u = self._input(stop.value)
            return None
        except (Exception, SystemExit) as error:
            raise self._mistake(f"raised {described(error, self._kind)}.") from error
        self._exchanges += 1
        if self._exchanges > MAX_EXCHANGES:
            raise self._wrong_yield(f"began more than {MAX_EXCHANGES:,} exchanges", "Let its loop end sooner.")
        return self._mail({} if sent is None else sent)

    def _mail(self, sent: Any) -> Mail:
        if not isinstance(sent, Mapping):
            raise self._wrong_yield(f"yielded {_shown(sent)}", "Yield a dict of arrays, by the ids of their receivers.")
        mail = {}
        for receiver, value in sent.items():
            if receiver not in self._reach:
                peers = listing(self._bus.peers, 12) or "none"
                raise self._wrong_yield(
                    f"sent a message to {_shown(receiver)}, which is not a bus within its locality",
                    f"Send to bus.neighbours or bus.peers ({peers}), or raise the locality.",
                )
            if (values := _as_numbers(value)) is None:
                raise self._wrong_yield(
                    f"sent bus {receiver} {_shown(value)}",
                    "A message is one array of real numbers: join its parts, or take another exchange.",
                )
            mail[receiver] = values
        return mail

    def _input(self, returned: Any) -> Floats:
        m = self._bus.m
        u = np.zeros(0) if returned is None else _as_numbers(returned)
        if u is None or u.size != m or (m and u.squeeze().ndim > 1):
            problem = _shown(returned) if u is None or returned is None else f"an array of shape {u.shape}"
            inputs = f"{m} input{'s' * (m > 1)}"
            remedy = f"Return its {inputs}, with shape ({m},)." if m else "It has no input: return None."
        elif not np.isfinite(u).all():
            problem = "NaN or infinity"
            remedy = "Look for a division by zero, or an iteration that diverges."
        else:
            return u.ravel()
        place = place_of_frame(self._frame) if self._frame else place_of_return(self._kind.step)
        raise self._mistake(f"returned {problem}, at {place}. {remedy}")

    def left_waiting(self, other: int) -> InputError:
        done = self._exchanges - 1
        return self._wrong_yield(
            f"began exchange {self._exchanges}, but bus {other} had returned after {done} exchange{'s' * (done != 1)}",
            "Connected buses must all yield equally often in a step. One with nothing to send yields {}.",
        )

    def memory(self) -> dict[Any, Any]:
        """A copy of it as it is now."""
        memory = getattr(self._own, "memory", None)
        try:
            if type(memory) is not dict:
                raise NotPlain(f"{_shown(memory)}, not a dict")
            copy: dict[Any, Any] = copied(memory)
        except NotPlain as error:
            method = self._kind.__init__ if self._when == "at its start" else self._kind.step
            raise self._mistake(
                f"has self.memory{error.where}, which is {error.what}, after {place_of_definition(method)}. Keep only "
                "numbers and numpy arrays there, by name. What never changes can be any other attribute."
            ) from None
        return copy

    def changed_attributes(self) -> list[str]:
        """Those beside the memory that hold plain data, and that differ from what they were at the last call."""
        before = self._attributes
        self._attributes = self._other_attributes()
        return [name for name, data in self._attributes.items() if before.get(name, data) != data]

    def _other_attributes(self) -> dict[str, int]:
        hashes = {}
        for name, value in vars(self._own).items():
            if name != "memory" and value is not None:
                try:
                    hashes[name] = hash(packed(copied(value)))
                except NotPlain:
                    continue
        return hashes

    def _wrong_yield(self, problem: str, remedy: str) -> InputError:
        return self._mistake(f"{problem}, at {place_of_yield(self._generator)}. {remedy}")

    def _mistake(self, what: str) -> InputError:
        return InputError(f"{self._kind.__name__} of bus {self._bus.id}, {self._when}, {what}")


def _as_numbers(value: Any) -> Floats | None:
    """A new array of floats; None if the value is not real numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.astype(np.float64, order="C") if array.dtype.kind in "biuf" else None


def _shown(value: Any) -> str:
    if value is None or isinstance(value, int | np.integer):
        return str(value)
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype}"
    return repr(value[:40]) if isinstance(value, str) else f"a {type(value).__name__}"
