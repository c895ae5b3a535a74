"""Steers ANDES's trapezoidal rule, so that its error stays a small share of the rotors' swing.

That rule's error in a substep h is h^3 / 12 times the third derivative, which the slopes at the last three substeps
give at no cost. No substep is taken again, as ANDES's limiters and timers cannot be put back. Instead they begin short
after each event, and at most double.
"""

import math
from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints, peak

LONGEST_SUBSTEP = 1 / 32  # seconds
SHORTEST = 1 / 1024
AFTER_EVENT = 1 / 512
TOLERANCE = 0.01  # of the largest swing of any rotor's speed so far, in each second
LEAST_SWING = 1e-5  # per unit


class Substeps:
    """`speeds` are the rotors' among ANDES's states."""

    def __init__(self, andes: Any, speeds: Ints) -> None:
        self._andes = andes
        self._speeds = speeds
        self._swing = LEAST_SWING
        self._slopes: list[tuple[float, Floats]] = []
        self._wanted = LONGEST_SUBSTEP
        self._switched = andes.TDS._last_switch_t
        self._after_failure = andes.TDS.method.calc_h
        self._evaluate = andes.TDS.fg_update
        andes.TDS.method.calc_h = self._next
        andes.TDS.fg_update = self._evaluate_within_limits

    def run(self, until: float, *, jumped: bool = False) -> None:
        """If an input has `jumped` at the last substep, the slopes before that one say nothing of what follows."""
        tds = self._andes.TDS
        if jumped:
            del self._slopes[:-1]
        tds.config.tf = until
        tds.config.tstep = self._evenly(until)
        tds.run(no_summary=True)

    def _evenly(self, until: float) -> float:
        # ANDES ends on the exact time, and a sum of substeps that falls a rounding error short stalls it.
        left = until - float(self._andes.dae.t)
        return left / max(1, math.ceil(left / self._wanted - 1e-6)) * (1 + 1e-9) or self._wanted

    def _next(self, tds: Any) -> None:
        if not tds.converged:
            for limiter in self._andes.antiwindups:
                limiter.x_set = []
            tds.deltat /= 2
            self._after_failure(tds)
            self._wanted = min(self._wanted, max(tds.deltat, SHORTEST))
            return
        tds.chatter = False
        if tds._last_switch_t != self._switched:
            self._switched = tds._last_switch_t
            self._slopes.clear()
            self._wanted = min(self._wanted, AFTER_EVENT)
        else:
            self._adapt()
        tds.deltat = self._evenly(tds.config.tf)

    def _adapt(self) -> None:
        dae = self._andes.dae
        at = self._speeds
        self._swing = max(self._swing, peak(dae.x[at] - 1))
        self._slopes = [*self._slopes[-2:], (float(dae.t), dae.f[at] / dae.Tf[at])]
        if len(self._slopes) < 3:
            return
        (t0, f0), (t1, f1), (t2, f2) = self._slopes
        error = peak((f2 - f1) / (t2 - t1) - (f1 - f0) / (t1 - t0)) / (6 * (t2 - t0))  # in a second, over h^2
        allowed = math.sqrt(TOLERANCE * self._swing / error) if error else math.inf
        self._wanted = max(min(LONGEST_SUBSTEP, 2 * self._wanted, allowed), SHORTEST)

    def _evaluate_within_limits(self, models: Any, init: bool = False) -> None:
        """ANDES holds a state at its limit only after the other states have seen Newton's method take it beyond.

        Left so, an exciter at its ceiling drives the field several times as fast as it can.
        """
        andes = self._andes
        x = andes.dae.x
        if held := [each for limiter in andes.antiwindups for each in limiter.x_set]:
            for at, limit, _ in held:
                x[at] = limit
            andes.vars_to_models()
        before = x.copy()
        self._evaluate(models, init)
        if not np.array_equal(x, before):
            andes.vars_to_models()
            self._evaluate(models, init)
