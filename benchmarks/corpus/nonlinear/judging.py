"""Runs a nonlinear problem under slsdist's default controller, and judges that against IPOPT."""

import time
import warnings
from dataclasses import dataclass

import numpy as np

import slsdist
from benchmarks.corpus.nonlinear.problem import Ipopt, Problem, filtered
from benchmarks.corpus.reference import Unsolved

COST = 0.02
EXCESS = 0.01


@dataclass(frozen=True)
class Verdict:
    """loss: the cost beyond IPOPT's, over its size. own_optimum: IPOPT came as near only from slsdist's plans."""

    loss: float
    excess: float
    own_optimum: bool
    warnings: list[str]
    qps: float
    seconds: float

    @property
    def right(self) -> bool:
        return self.loss <= COST and self.excess <= EXCESS and not self.warnings

    def __str__(self) -> str:
        optimum = " in a local optimum of its own" * self.own_optimum
        said = f"; warns: {self.warnings[0][:300]}" if self.warnings else ""
        return (
            f"cost {self.loss:+.2%}{optimum}, excess {self.excess:.2%}, {self.qps:.1f} QPs, {self.seconds:.1f} s{said}"
        )


def controller_for(p: Problem, name: str | None = None, **options) -> slsdist.Controller:
    sizes = (p.n // p.subsystems, p.m // p.subsystems) if isinstance(p.subsystems, int) else p.subsystems
    sensors = {key: getattr(p.sensors, key) for key in ("C", "sensor_noise", "process_noise")} if p.sensors else {}
    system = slsdist.System.from_casadi(p.f, *sizes, **sensors)
    prices = {"input_price": p.input_price, "state_price": p.state_price}
    cost = slsdist.Cost(Q=p.Q, R=p.R, input_change=p.input_change, residuals=p.residuals, **prices)
    everyone = {bus: np.ones(size) for bus, size in enumerate(system.input_sizes) if size}
    constraints = slsdist.Constraints(
        **{key: getattr(p, key) for key in ("input_min", "input_max", "input_rate", "state_min", "state_max")},
        linear=[slsdist.LinearConstraint(inputs=everyone, upper=p.shared)] if p.shared else [],
        nonlinear=[slsdist.NonlinearConstraint(p.g, lower=p.lower, upper=p.upper, penalty=p.penalty)] if p.g else [],
    )
    return slsdist.Controller(system, name, cost=cost, constraints=constraints, **{"processes": 0} | options)


def by_default(p: Problem, name: str | None = None, **options) -> tuple[float, float, list, list[str]]:
    """The cost, the worst excess, the plans and the warnings."""
    plans = []

    def law(t, x, last):
        parameters = p.parameters[t:] if p.parameters.size else None
        u = controller.step(p.sensors.read(t, x) if p.sensors else x, reference=p.reference, parameters=parameters)
        plans.append(controller.plan)
        return u

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        with controller_for(p, name, **options) as controller:
            if p.sensors:
                controller.reset(estimate=p.start)
            cost, excess = p.close_loop(law)
    return cost, excess, plans, [str(each.message) for each in said]


def by_ipopt(p: Problem, plans: list | None = None) -> float:
    law = Ipopt(p, plans)
    cost, excess = p.close_loop(filtered(p, law) if p.sensors else law)
    if not (np.isfinite(cost) and excess <= EXCESS):
        raise Unsolved(f"a cost of {cost:.4g}, and an excess of {excess:.1%}")
    return cost


def judge(p: Problem, name: str | None = None) -> Verdict:
    best = by_ipopt(p.smooth or p)
    began = time.process_time()
    cost, excess, plans, said = by_default(p, name)
    seconds = time.process_time() - began
    if own_optimum := bool(cost > best + COST * abs(best)) and not p.smooth:
        best = by_ipopt(p, plans)
    qps = float(np.mean([plan.diagnostics["qps"] for plan in plans]))
    loss = (cost - best) / abs(best)
    return Verdict(loss=loss, excess=excess, own_optimum=own_optimum, warnings=said, qps=qps, seconds=seconds)
