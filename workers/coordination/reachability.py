"""Judges whether a reference can be held, from the steady states that the controller finds."""

import numpy as np

from slsdist.arrays import Floats, peak
from slsdist.control.references.preview import Preview
from slsdist.workers.coordination.evaluation import Evaluation
from slsdist.workers.coordination.misses import Misses
from slsdist.workers.runtime.job import Job

MISSED = 1e-3  # of the way to the reference, both by their cost
ESTIMATE_SETTLES = 20  # steps, before which an estimated disturbance proves nothing
MAX_WARNINGS = 5


class Reachability:
    """`warnings` has one for each bus that was ever the furthest from a reference out of reach, up to five.

    out_of_reach: whether the last steady state was no good.
    """

    def __init__(self, job: Job) -> None:
        self.follow(job)
        self._since: int | None = None
        self._farthest = 0.0  # that the state has been from its reference, by its cost
        self._last_reported = b""
        self.warnings: dict[int | None, str] = {}

    def follow(self, job: Job) -> None:
        self._job = job
        self._misses = Misses(job.system, job.specification)

    @property
    def out_of_reach(self) -> bool:
        return self._since is not None and bool(self.warnings)

    def check(self, evaluation: Evaluation) -> tuple[int | None, str] | None:
        """The bus and the warning, if this step gives a new one."""
        law = self._job.config.law
        brief = evaluation.brief
        preview = brief.preview
        if preview is None or not preview.steady or law.is_users:  # an algorithm may find its own steady input
            self._since = None
            return None
        if not law.holds_references:
            found = self._without_steady_input(brief.step, preview)
        elif evaluation.miss is None:
            return None
        else:
            found = self._problem(evaluation, preview, evaluation.miss)
        self._since = None if found is None else brief.step if self._since is None else self._since
        patience = ESTIMATE_SETTLES * self._job.settings.mpc.offset_free
        if found is None or brief.step < (self._since or 0) + patience or found[0] in self.warnings:
            return None
        reference = preview.reference[-1].tobytes() + brief.setpoint.tobytes()
        if len(self.warnings) == MAX_WARNINGS or reference == self._last_reported:
            return None
        self._last_reported = reference
        self.warnings[found[0]] = found[1]
        return found

    def _without_steady_input(self, step: int, preview: Preview) -> tuple[int | None, str] | None:
        reference = np.nan_to_num(preview.reference[0])
        system = self._job.system
        following = system.A @ reference
        if system.formulas:
            following = system.formulas.values_at(np.concatenate([reference, np.zeros(system.m)])[None])[0]
        if (np.abs(following - reference) <= 1e-9 * (abs(system.A) @ np.abs(reference))).all():
            return None
        return None, (
            f"The reference at step {step} needs a steady input, which '{self._job.config.controller}' "
            "does not apply, so the state will settle elsewhere. Use layered, dlmpc, sls, central-mpc or lqr."
        )

    def _problem(self, evaluation: Evaluation, preview: Preview, miss: Floats) -> tuple[int | None, str] | None:
        brief = evaluation.brief
        s = self._job.specification
        misses = self._misses
        mpc = self._job.settings.mpc
        references = np.nan_to_num(preview.reference)
        away = evaluation.x + references[0] - references[-1]
        self._farthest = max(0.0 if brief.first else self._farthest, peak(misses.of(away, preview.reference[-1])))
        if np.isnan(miss).any():
            return None, (
                f"No steady state was found for the reference at step {brief.step}, so the state may drift or "
                "settle away from it. Widen the limits or add an actuator; if neither is the cause, raise the locality."
            )
        passing = mpc.target == "reachable" and preview.settled_from == len(references)
        if passing or (references[-2:] != references[-1]).any():  # a reference on the move need not be one to rest at
            return None
        # A state with no weight has no target, but its bounds may still be in the way.
        missed = np.abs(np.where(misses.root > 0, misses.of(miss, preview.reference[-1]), miss / s.sizes().state))
        size = max(peak(references[-1] * misses.root), peak(evaluation.u * misses.inputs))
        # Far from the origin, as in kelvin, the size of the reference says little of the way there.
        way = max(self._farthest, peak(evaluation.u * misses.inputs), 0.1 * size)
        estimated = mpc.offset_free and not brief.actuators(s.actuators).saturated(evaluation.u).any()
        # Noise in an estimate always leaves a small miss.
        allowed = 0.1 * size + (np.inf if not references[-1].any() else 0.0) if estimated else MISSED * way
        if not missed[worst := int(missed.argmax())] > allowed:
            return None
        wanted = brief.setpoint[worst] - references[0, worst] + references[-1, worst]
        remedy = "Widen the limits, or give fewer states a target."
        if s.conserved_states[worst]:
            remedy = "It is part of a quantity that no input changes. Choose a reference that keeps that quantity."
        if mpc.terminal_set:
            remedy += " Plans now end there, and stay feasible only if the first one can get that far."
        return misses.bus(worst), (
            f"The reference cannot be reached, as of step {brief.step}: {misses.name(worst)} "
            f"can rest at {wanted + miss[worst]:.6g}, but not at {wanted:.6g}. {remedy}"
        )
