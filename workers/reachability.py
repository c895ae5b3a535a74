"""Judges whether a reference can be held, from the steady states that the controller finds."""

import numpy as np

from slsdist.arrays import owners, peak
from slsdist.control.request import StepRequest
from slsdist.workers.backend import Job, StepResult

MISSED = 1e-3  # of the reference's size, both by their cost
ESTIMATE_SETTLES = 20  # steps, before which an estimated disturbance proves nothing


class Reachability:
    """`warnings` has one for each bus that was ever the furthest from a reference out of reach, up to five."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._since: int | None = None
        self.warnings: dict[int | None, str] = {}

    def check(self, request: StepRequest, result: StepResult) -> tuple[int | None, str] | None:
        """The bus and the warning, if this step gives a new one."""
        law, outlook = self.job.config.law, request.outlook
        if outlook is None or not outlook.steady or (law.holds_references and not len(result.miss)):
            return None
        found = self._problem(request, result) if law.holds_references else self._without_steady_input(request)
        self._since = None if found is None else request.step if self._since is None else self._since
        patience = ESTIMATE_SETTLES * self.job.settings.mpc.offset_free
        if found is None or request.step < (self._since or 0) + patience or found[0] in self.warnings:
            return None
        if len(self.warnings) == 5:
            return None
        self.warnings[found[0]] = found[1]
        return found

    def _without_steady_input(self, request: StepRequest) -> tuple[None, str] | None:
        assert request.outlook is not None
        reference, A = np.nan_to_num(request.outlook.reference[0]), self.job.system.A
        if (np.abs(A @ reference - reference) <= 1e-9 * (abs(A) @ np.abs(reference))).all():
            return None
        return None, (
            f"The reference at step {request.step} needs a steady input, which '{self.job.config.controller}' "
            "does not apply, so the state will settle elsewhere. Use layered, dlmpc, sls, central-mpc or lqr."
        )

    def _problem(self, request: StepRequest, result: StepResult) -> tuple[int | None, str] | None:
        assert request.outlook is not None
        system, s, references = self.job.system, self.job.specification, np.nan_to_num(request.outlook.reference)
        if np.isnan(miss := result.miss[0]).any():
            return None, (
                f"No steady state was found for the reference at step {request.step}, so the state may drift or settle "
                "away from it. Raise the input limits or add an actuator; if neither is the cause, raise the locality."
            )
        if (references[-2:] != references[-1]).any():  # a reference on the move need not be one to rest at
            return None
        # A state with no weight has no target, but its bounds may still be in the way.
        weight = np.where(s.Q.diagonal() > 0, np.sqrt(s.Q.diagonal()), 1 / s.sizes().state)
        effort = peak(result.u * np.sqrt(s.R_feedback.diagonal()))
        size = max(peak(references[-1] * np.sqrt(s.Q.diagonal())), effort)
        estimated = self.job.settings.mpc.offset_free and not request.actuators(s.actuators).saturated(result.u).any()
        # Noise in an estimate always leaves a small miss.
        allowed = 0.1 * size + (np.inf if not references[-1].any() else 0.0) if estimated else MISSED * size
        missed = np.abs(miss) * weight
        if not missed[worst := int(missed.argmax())] > allowed:
            return None
        position = int(owners(system.state_sizes)[worst])
        number = worst - system.state_offsets[position] + 1
        wanted = request.setpoint[worst] - references[0, worst] + references[-1, worst]
        return system.ids[position], (
            f"The reference cannot be reached, as of step {request.step}: state {number} "
            f"of subsystem {system.ids[position]} can rest at {wanted + miss[worst]:.6g}, but not at {wanted:.6g}. "
            "Widen the limits, or give fewer states a target."
        )
