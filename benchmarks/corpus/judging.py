"""Runs a problem under slsdist's default controller, and judges that against the reference."""

import time
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import slsdist
from benchmarks.corpus.problem import Loop, Problem
from benchmarks.corpus.reference import Reference

COST = 1.03
COST_WITH_SENSORS = 1.10
EXCESS = 0.01


class Answer(NamedTuple):
    """The reference's closed loop, and whether any of its plans could not meet the bounds."""

    loop: Loop
    infeasible: bool


@dataclass(frozen=True)
class Verdict:
    """ratio: of the costs. excess: the most by which a bound is passed, beyond what the reference does."""

    ratio: float
    excess: float
    warnings: list[str]
    seconds: float
    right: bool

    def __str__(self) -> str:
        said = f"; warns: {self.warnings[0][:400]}" if self.warnings else ""
        return f"cost {self.ratio:.3f}, excess {self.excess:.1%}, {self.seconds:.1f} s{said}"


def answer(p: Problem) -> Answer:
    law = Reference(p)
    loop = p.close_loop(law)
    return Answer(loop, law.planner.infeasible > 0)


def controller_for(p: Problem, name: str | None = None, **options: object) -> slsdist.Controller:
    sensors = {} if p.C is None else {"C": p.C, "sensor_noise": p.sensor_noise, "process_noise": p.process_noise}
    constraints = slsdist.Constraints(
        input_min=p.input_min, input_max=p.input_max, input_rate=p.rate, state_min=p.state_min, state_max=p.state_max
    )
    system = slsdist.System(p.A, p.B, p.state_sizes, p.input_sizes, **sensors)
    cost = slsdist.Cost(Q=p.Q, R=p.R)
    return slsdist.Controller(system, name, cost=cost, constraints=constraints, **{"processes": 0} | options)


def by_default(p: Problem, name: str | None = None, **options: object) -> tuple[Loop, list[str]]:
    """With the warnings that were given."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        with controller_for(p, name, **options) as controller:
            loop = p.close_loop(lambda measured: controller.step(measured, reference=p.reference))
    return loop, [str(each.message) for each in said if each.category is RuntimeWarning]


def judge(p: Problem, best: Answer, name: str | None = None) -> Verdict:
    began = time.process_time()
    loop, said = by_default(p, name)
    seconds = time.process_time() - began
    ratio = p.cost(loop) / p.cost(best.loop)
    excess = max(0.0, float((p.excess(loop).max(axis=0) - p.excess(best.loop).max(axis=0)).max()))
    excused = best.infeasible and all("infeasible" in text for text in said)
    right = ratio <= (COST if p.C is None else COST_WITH_SENSORS) and excess <= EXCESS and (excused or not said)
    return Verdict(ratio=ratio, excess=excess, warnings=said, seconds=seconds, right=right)
