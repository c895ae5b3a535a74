"""Which stages a controller has, and running those of a group in order."""

from pkgutil import resolve_name
from typing import Any

from slsdist.control.messaging.rounds import Routine
from slsdist.control.patches.model import Tuning
from slsdist.control.settings import ControllerSettings, Feedback, law_of
from slsdist.control.step.group import Group
from slsdist.control.step.signals import Saved, Signals, Snapshot
from slsdist.control.step.step import Stage, Step

PLANNING_STAGES = ("target", "robust", "plan", "track", "revise")  # whose states have shapes that the settings decide


def stages_for(settings: ControllerSettings) -> dict[str, type[Stage[Any]]]:
    """A controller's stages, in the order in which they act. Their names stand in checkpoints.

    Only those are imported, which keeps a node light.
    """
    law = law_of(settings.controller)
    kalman = settings.kalman
    rations = law.plans and law.distributed and settings.shares_limits and settings.hard_state_constraints
    table: list[tuple[str, str, object]] = [
        ("last_input", "inputs:LastInputStage", True),
        ("in_transit", "inputs:InTransitStage", settings.longest_delay),
        ("schedule", "plan:ScheduleStage", law.plans or law.tracks),
        ("estimate", "estimate:EstimateStage", kalman),
        ("localized_estimate", "estimate:LocalizedEstimateStage", settings.sensed and not kalman),
        ("output_states", "estimate:OutputStatesStage", settings.output_states and not settings.sensed),
        ("adapt", "adapt:AdaptStage", settings.sls.adaptive),
        ("switch", "switch:SwitchStage", settings.topologies),
        ("dropouts", "switch:DropoutStage", settings.sls.dropouts),
        (
            "offset",
            "estimate:OffsetStage",
            settings.mpc.offset_free and not kalman,
        ),  # which has the disturbance among its states
        ("target", "target:TargetStage", law.holds_references),
        ("robust", "robust:RobustStage", settings.robust),
        ("plan", "plan:PlanStage", law.plans),
        ("track", "track:TrackStage", law.tracks and not settings.optimizes_response),
        ("policy", "robust:PolicyStage", law.tracks and settings.optimizes_response),
        ("algorithm", "algorithm:AlgorithmStage", law.is_users),
        ("droop", "baselines:DroopStage", law.feedback is Feedback.DROOP),
        ("agc", "baselines:AgcStage", law.feedback is Feedback.AGC),
        ("lqr", "baselines:LqrStage", law.feedback is Feedback.LQR),
        ("nonlinear_track", "track:NonlinearTrackStage", settings.sls.model == "nonlinear"),
        ("margin", "adapt:MarginStage", settings.has_margin),
        ("revise", "revise:ReviseStage", settings.revises),
        ("ration", "ration:RationStage", rations),
        ("clip", "inputs:ClipStage", True),
        ("losses", "inputs:LossesStage", settings.network.loses),
    ]
    return {name: resolve_name(f"slsdist.control.stages.{kind}") for name, kind, needed in table if needed}


class Pipeline:
    """Construction synthesizes, with no communication. `connect` must run once before `run`.

    It keeps the states from before and after the latest step, so a second run of that step takes the first one's place.
    position: how far a step has come. It rises from stage to stage.
    """

    def __init__(self, group: Group) -> None:
        self.group = group
        kinds = stages_for(group.settings)
        self._names = list(kinds)
        # Last first, here and in `connect`: the tracker's tables are large, and are gone before the planner's grow.
        self._stages: list[Stage[Any]] = []
        for kind in reversed(kinds.values()):
            self._stages.insert(0, kind(group))
            group.tidy()
        group.stages = self._stages
        self._finishing = [k for k, kind in enumerate(kinds.values()) if kind.finish is not Stage.finish]
        self._logging = [stage for stage in self._stages if type(stage).log is not Stage.log]
        self.position = 0
        self._latest_step = -1
        self._before: list[Any] = []
        self._after: list[Any] = [None] * len(kinds)

    def connect(self, *, ahead: bool = False) -> Routine[None]:
        """If `ahead`, no step will have to set anything up that lasts."""
        for stage in reversed(self._stages):
            yield from stage.connect()
            if ahead:
                yield from stage.connect_ahead()
            self.group.tidy()

    def load(self, snapshot: Snapshot) -> Routine[None]:
        """The next step goes on from it."""
        for k, (name, stage) in enumerate(zip(self._names, self._stages, strict=True)):
            prefix = f"{name}."
            saved = {key.removeprefix(prefix): each for key, each in snapshot.arrays.items() if key.startswith(prefix)}
            if saved:
                self._after[k] = yield from stage.load(saved)

    def retune(self, tuning: Tuning) -> Routine[None]:
        """The states stay as they are."""
        self.group.retune(tuning)
        for stage in reversed(self._stages):
            yield from stage.retune(reweighed=bool(len(tuning.weights)))

    def run(self, number: int, told: Signals, *, fresh: bool = False, deadline: float = 0.0) -> Routine[Step]:
        """With `fresh`, the buses first forget everything. The `deadline` is as in a `Step`."""
        self._before = self._states_before(number)
        self._latest_step = number
        step = self._begin(number, told, deadline)
        states: list[Any] = [None] * len(self._stages) if fresh else self._before.copy()
        for k, stage in enumerate(self._stages):
            self.position = k
            states[k] = yield from stage.act(step, states[k])
        for k in self._finishing:
            self.position = len(states) + k
            states[k] = yield from self._stages[k].finish(step, states[k])
        self._after = states
        return step

    def trial(self, told: Signals) -> Routine[Step]:
        """A fresh start's step, as far as its plan. It leaves the states as they are."""
        step = self._begin(0, told, 0.0)
        for stage in self._stages[: self._names.index("plan") + 1]:
            yield from stage.act(step, None)
        return step

    def log(self, step: Step) -> None:
        for stage in self._logging:
            stage.log(step)

    def snapshot(self, number: int) -> Snapshot:
        """Of the states from which that step, the latest or the next, sets out."""
        arrays: Saved = {}
        for name, stage, state in zip(self._names, self._stages, self._states_before(number), strict=True):
            if state is not None:
                arrays |= {f"{name}.{key}": each for key, each in stage.save(state).items()}
        return Snapshot(self.group.buses, arrays)

    def _begin(self, number: int, told: Signals, deadline: float) -> Step:
        self.group.channel.begin(number)
        return Step(number, told, self.group.actuators, deadline)

    def _states_before(self, number: int) -> list[Any]:
        return self._before if number == self._latest_step else self._after
