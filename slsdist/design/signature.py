"""What the steps of a design take, and what they must refuse."""

from collections.abc import Callable
from functools import partial

from slsdist.control.step.arguments import Signature
from slsdist.design.features import OUTPUT_REFERENCES, PRICES, check_need
from slsdist.design.resolve import Design
from slsdist.errors import InputError
from slsdist.scenarios.scenario import Scenario
from slsdist.systems.output_states import widened
from slsdist.systems.weights import check_has_output_weight

NEEDS_KALMAN = '{} needs a System with sensors, and estimator.method = "kalman".'


def signature_of(problem: Scenario, design: Design) -> Signature:
    system = problem.system
    checks: list[tuple[str, Callable[[], object]]] = [
        ("prices", partial(check_need, PRICES, design.config)),
        ("outputs", partial(check_has_output_weight, system, problem.cost.output)),
        ("outputs", partial(check_need, OUTPUT_REFERENCES, design.config)),
    ]
    refusals = {}
    for name, check in reversed(checks):
        try:
            check()
        except InputError as error:
            refusals[name] = str(error)
    if not design.settings.kalman:
        refusals |= {"gaps": NEEDS_KALMAN.format("A missing reading"), "estimate": NEEDS_KALMAN.format("An estimate")}
    return Signature(
        n=design.system.n,
        m=system.m,
        output_states=design.system.output_states,
        base=widened(design.system, problem.base, 0.0),
        dispatched=problem.grid is not None,
        outputs=len(system.outputs.owner) if system.outputs and "outputs" not in refusals else 0,
        parameters=len(system.typical_parameters),
        readings=system.sensors.C if system.sensors else None,
        refusals=refusals,
    )
