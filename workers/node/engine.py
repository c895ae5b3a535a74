"""The thread that takes a node's steps, and that answers its peers in between.

The caller only waits for it. So it can answer by itself at the deadline, even if a computation here takes too long.
"""

import os
import threading
import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np
import zmq

from slsdist.arrays import Floats
from slsdist.control.messaging.rounds import drive, now, run_alone
from slsdist.control.nodes.preparer import Asked, Preparer
from slsdist.control.step.group import Group, Services
from slsdist.control.step.pipeline import PLANNING_STAGES, Pipeline
from slsdist.control.step.signals import FRESH
from slsdist.control.step.step import Step
from slsdist.errors import InputError, SlsdistError
from slsdist.workers.node.folder import Folder
from slsdist.workers.node.link import NodeLink, PeerIsAhead
from slsdist.workers.node.log import NodeLog
from slsdist.workers.node.messages import AGREEING, SETTING_UP
from slsdist.workers.node.peers import NO_STEP, Peer, Peers
from slsdist.workers.node.set_up import SetUp

IDLE_SECONDS = 0.25  # between blocks of the log, and between requests for a set-up's frames
SET_UP_SECONDS = 3.0  # for which a set-up between steps waits for a partner
AT_ONCE = 10_000  # messages that are taken in before anything else is looked at


@dataclass(frozen=True, eq=False)
class Job:
    """A step to take. `seconds` after `called_at` is its deadline."""

    step: int
    counts_by_itself: bool
    asked: Asked
    called_at: float
    seconds: float
    result: SimpleQueue["Result | SlsdistError"] = field(default_factory=SimpleQueue)


class Result(NamedTuple):
    """number: of the step, which a peer may have raised. step: None if it failed, for the reason in `failure`."""

    number: int
    step: Step | None
    missing: list[int]
    failure: str = ""


class Engine:
    """Its public methods are for the caller's thread. `ahead` has the last step taken, and the inputs planned there."""

    def __init__(self, folder: Folder) -> None:
        self.ahead: tuple[int, Floats] | None = None
        self._folder = folder
        # The port comes first, since it tells whether this bus's node is running already.
        self._peers = Peers(folder, lambda reason, sender: self._log.drop(reason, sender))
        try:
            self._log = NodeLog(folder)
        except BaseException:
            self._peers.close()
            raise
        self._link = NodeLink(self._peers, self._advance_within_step)
        self._preparer = Preparer(folder.design)
        self._active: SetUp | None = None
        self._pending: SetUp | None = None
        self._may_set_up = True  # false after one has failed, so that it is tried again only now and then
        self._snapshot = FRESH
        self._tasks: deque[Job | Callable[[], None]] = deque()
        self._is_closed = False
        self._bell, self._bell_pull = os.pipe()
        self._log.events.start([folder.design.peer_ids.tolist()], address=folder.card.own.address)
        self._thread = threading.Thread(target=self._serve, name=f"slsdist bus {folder.card.own.bus}", daemon=True)
        self._thread.start()

    def submit(self, job: Job) -> None:
        self._post(job)

    def log(self, level: str, event: str, **fields: Any) -> None:
        self._tasks.append(lambda: self._log.add(level, event, **fields))

    def restart(self) -> None:
        """Afresh, at any step."""

        def forget() -> None:
            self._preparer.restart()
            self._peers.step = NO_STEP
            self.ahead = None

        self._post(forget)

    def reload(self, folder: Folder) -> None:
        done: SimpleQueue[SlsdistError | None] = SimpleQueue()

        def follow() -> None:
            try:
                self._follow(folder)
                done.put(None)
            except SlsdistError as error:
                done.put(error)

        self._post(follow)
        if error := done.get():
            raise error

    def close(self) -> None:
        self._post(lambda: setattr(self, "_is_closed", True))
        self._thread.join()
        os.close(self._bell)
        os.close(self._bell_pull)

    def _post(self, task: Job | Callable[[], None]) -> None:
        self._tasks.append(task)
        os.write(self._bell_pull, b".")

    def _serve(self) -> None:
        # What overflows is caught as it leaves: in a frame, or as the input.
        with np.errstate(all="ignore"):
            next_chores = 0.0
            while not self._is_closed:
                if self._tasks:
                    self._carry_out(self._tasks.popleft())
                    continue
                self._take_in()
                is_due = now() > next_chores
                self._set_up_between_steps(may_ask=is_due)
                if is_due:
                    self._log.write()
                    next_chores = now() + IDLE_SECONDS
                ready, _, _ = zmq.select([self._peers.inbox, self._bell], [], [], IDLE_SECONDS)
                if self._bell in ready:
                    os.read(self._bell, 4_096)
        self._log.close()
        self._peers.close()

    def _take_in(self) -> None:
        for _ in range(AT_ONCE):
            if not self._peers.receive(wait=False):
                return

    def _carry_out(self, task: Job | Callable[[], None]) -> None:
        if not isinstance(task, Job):
            return task()
        if any(isinstance(later, Job) for later in self._tasks.copy()):  # the caller has gone on
            return None
        try:
            task.result.put(self._step(task))
        except SlsdistError as error:
            task.result.put(error)
        except Exception as error:
            task.result.put(self._failed(task.step, error))
        finally:
            self._link.end()

    def _follow(self, folder: Folder) -> None:
        old = self._folder
        self._peers.follow(folder)
        self._folder = folder
        self._log.add("info", "reload", peers=folder.design.peer_ids.tolist())
        if folder.card.design_sha256 == old.card.design_sha256:
            return
        self._put_aside()
        self._pending = None
        self.ahead = None
        self._preparer.design = folder.design
        if not folder.design.can_go_on_from(old.design):
            self._snapshot = FRESH
            self._preparer.restart()

    def _put_aside(self) -> None:
        """The pipeline in use. Its plans were made with other peers or for another model, but its estimates hold."""
        if self._active:
            self._snapshot = self._active.pipeline.snapshot(self._peers.step + 1).without(PLANNING_STAGES)
            self._preparer.must_replan = True
        self._active = None

    def _new_set_up(self, partners: list[Peer]) -> SetUp:
        design = self._folder.design
        began = now()
        services = Services(me=design.label, events=self._log.events, tick=self._link.tick, lap=self._link.lap)
        pipeline = Pipeline(Group([design.model], design.settings, services))
        patch = design.model.patch
        self._log.add("info", "synthesis", seconds=now() - began, patch_buses=len(patch.members), patch_states=patch.n)
        return SetUp(pipeline, self._peers, partners)

    def _advance_set_up(self) -> list[Peer]:
        """Begin one if that is needed, and take it as far as it goes. Returns the peers that it waits for."""
        peers = list(self._peers.all.values())
        latest = self._pending or self._active
        if latest is None or latest.is_out_of_date:
            self._pending = self._new_set_up([peer for peer in peers if peer.design is not None or latest is None])
        if self._pending is None:
            return []
        if not (awaited := self._pending.advance()):
            self._put_aside()
            self._active, self._pending = self._pending, None
            run_alone(self._active.pipeline.load(self._snapshot))
        return awaited

    def _advance_within_step(self) -> None:
        """A plant that leaves no time between its steps must not starve a set-up."""
        if self._active and self._pending and not self._pending.is_out_of_date:
            try:
                self._pending.advance()
            except Exception as error:
                self._fail_set_up(error)

    def _set_up_between_steps(self, *, may_ask: bool) -> None:
        if not (may_ask or self._may_set_up):
            return
        try:
            awaited = self._advance_set_up()
        except Exception as error:
            self._fail_set_up(error)
            return
        self._may_set_up = True
        for peer in awaited if may_ask else ():
            assert self._pending is not None
            if self._active and now() > self._pending.advanced_at + SET_UP_SECONDS:
                self._pending.leave_out(peer)
            else:
                self._peers.ask(peer)

    def _fail_set_up(self, error: Exception) -> None:
        """There is no telling whose frames were at fault, so all are asked for again."""
        self._log.drop(f"malformed: a set-up failed with {error!r}", None)
        self._pending = None
        self._may_set_up = False
        for peer in self._peers.all.values():
            peer.heard = []

    def _set_up_within_step(self) -> SetUp:
        """With the peers that answer in time, or alone. An error is then the node's own."""
        peers = self._peers
        link = self._link
        link.include(peers.all, SETTING_UP)  # or its frames would say that it has finished the step
        try:
            while awaited := self._advance_set_up():
                pending = self._pending
                assert pending is not None
                link.include(peers.all, SETTING_UP)
                present = [peer for peer in awaited if peer.label in peers.present]
                link.wait_for(present, pending.has_answered, until=lambda: pending.is_out_of_date)  # noqa: B023
                for peer in awaited:
                    if not (pending.has_answered(peer) or peer.label in peers.present):
                        pending.leave_out(peer)
        except Exception as error:
            self._fail_set_up(error)
            self._active = self._new_set_up([])
            self._active.advance()
        assert self._active is not None
        return self._active

    def _step(self, job: Job) -> Result:
        peers = self._peers
        link = self._link
        self._take_in()
        number = job.step
        if job.counts_by_itself:
            number = max(number, peers.step + 1, *(peer.step for peer in peers.all.values()))
        while True:
            link.begin(number, job.called_at, job.seconds, counts_by_itself=job.counts_by_itself)
            active = self._active or self._set_up_within_step()
            partners = [
                label
                for label, design in active.partners.items()
                if label in peers.all and design == peers.all[label].design
            ]
            link.include(partners, AGREEING)
            try:
                step = self._run(active.pipeline, number, job)
            except PeerIsAhead as ahead:
                number = ahead.step
            except Exception as error:
                if isinstance(error, InputError) and not link.missing:  # a mistake in the user's algorithm
                    raise
                return self._failed(number, error)
            else:
                return Result(number, step, self._missing_ids())

    def _run(self, pipeline: Pipeline, number: int, job: Job) -> Step:
        link = self._link
        preparer = self._preparer
        link.start_lap()
        present = frozenset(self._peers.present)
        preparing = preparer.prepare(number, job.asked, pipeline.group, present, link.longest_flood)
        told, fresh, link.kind = drive(preparing, lambda request: link.exchange_at(AGREEING, request))
        running = pipeline.run(number, told, fresh=fresh, deadline=link.plan_deadline)
        step = drive(running, lambda request: link.exchange_at(AGREEING + 1 + pipeline.position, request))
        if not np.isfinite(step.u).all():
            raise SlsdistError("The input was not a number.")
        preparer.taken(step, frozenset(link.missing))
        if step.plan:
            self.ahead = number, step.plan.u + step.cancelling
        self._tasks.appendleft(lambda: pipeline.log(step))
        return step

    def _failed(self, number: int, error: Exception) -> Result:
        """The node's state may be at fault, so the next step starts afresh."""
        self._preparer.restart()
        cause = str(error) if isinstance(error, SlsdistError) else repr(error)
        unforeseen = {} if isinstance(error, SlsdistError) else {"traceback": traceback.format_exc()}
        self._log.add("error", "fault", step=number, cause=cause, **unforeseen)
        return Result(number, None, self._missing_ids(), cause)

    def _missing_ids(self) -> list[int]:
        return sorted(self._peers.all[label].contact.bus for label in self._link.missing)
