"""When a plan no longer holds: a correction is clipped, or the next state would leave a constraint."""

from collections.abc import Sequence

import numpy as np

from slsdist.arrays import Floats, offsets, owners, spans
from slsdist.control.model import BusModel
from slsdist.control.penalties import bound_scale
from slsdist.control.plan import EVENT_MARGIN
from slsdist.control.product import PatchProduct
from slsdist.control.request import Alarm
from slsdist.control.rounds import Routine


class Watch:
    """For a group of buses. `connect` must run once before `alarm`."""

    def __init__(self, models: Sequence[BusModel], *, state_constraints: bool) -> None:
        terms, ids = [model.terms for model in models], np.array([model.id for model in models])
        scales = np.concatenate([bound_scale(t)[: t.m] for t in terms])
        self._margin = EVENT_MARGIN * np.where(scales > 0, scales, np.concatenate([t.size[: t.m] for t in terms]))
        self._of_input = ids[owners(np.array([t.m for t in terms]))]
        self._of_outcome = ids[owners(np.array([t.width - t.m for t in terms]))]
        self._outcomes = PatchProduct(models, [_outcome_rows(model) for model in models]) if state_constraints else None

    def connect(self, me: int, peers: Sequence[int]) -> Routine[None]:
        if self._outcomes:
            yield from self._outcomes.connect(me, peers)

    def alarm(
        self, clipped: Floats, error: Floats, correction: Floats, room: tuple[Floats, Floats] | None
    ) -> Routine[Alarm | None]:
        """`error` and `correction` are the state and input less the plan's. `room` is the plan's, for this step."""
        found = [("a correction was clipped", clipped / self._margin, self._of_input)]
        if self._outcomes:
            drift = (yield from self._outcomes.apply(error[None], correction[None]))[0]
            if room:
                found.append(
                    (
                        "a constraint was about to be left",
                        np.maximum(-drift / room[0], drift / room[1]),
                        self._of_outcome,
                    )
                )
        alarms = (Alarm(float(excess.max()), int(ids[excess.argmax()]), why) for why, excess, ids in found if len(ids))
        return most_urgent([alarm for alarm in alarms if alarm.excess > 1])


def most_urgent(alarms: Sequence[Alarm]) -> Alarm | None:
    return max(alarms, key=lambda alarm: (alarm.excess, -alarm.bus), default=None)


def _outcome_rows(model: BusModel) -> Floats:
    """How the patch's [x; u] moves the bus's next states and linear constraints."""
    planning = model.planning
    real = spans(offsets(planning.state_sizes)[:-1], model.patch.state_sizes)
    return planning.dynamics[planning.own_states][:, np.concatenate([real, planning.n + np.arange(planning.m)])]
