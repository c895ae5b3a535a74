"""`slsdist check`: advice before a run."""

import dataclasses
from typing import Any

import typer

from slsdist.control.advice import Advice, no_locality_message, survey
from slsdist.errors import InfeasibleError, listing
from slsdist.launch.api import execute
from slsdist.launch.cli import options
from slsdist.launch.printing import complain, print_json, print_table, progress_bar, say
from slsdist.scenarios.generate import build_scenario
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config

MAX_CENTRAL_STATES = 700  # above this, a trial under the distributed controller is the quicker one


def check(inputs: options.Inputs, as_json: options.Json = False) -> None:
    """Find the smallest locality that loses nothing, and whether the setpoint steps can be held."""
    config = inputs.configure()
    if not (config.law.distributed() and (config.law.plans() or config.law.tracks)):
        config = config.model_copy(update={"controller": "layered"})
    scenario, table, smallest = build_scenario(config), [], None
    with progress_bar(2, "check") as progress:
        progress(0, "locality 0")
        for advice in survey(scenario.system, scenario.specification, config.controller_settings()):
            table.append(advice)
            if smallest is None and not advice.blockers:
                smallest = advice.locality
            if smallest is not None and advice.locality >= max(smallest + 1, config.controller_settings().locality):
                break
            progress(0, f"locality {advice.locality + 1}")
        progress(1, "a trial run")
        trial = _trial(scenario, config, smallest)
    result = {
        "min_locality": smallest,
        "controller": config.controller,
        "buses": len(scenario.system),
        "blocking": table[-1].blockers if smallest is None else table[smallest - 1].blockers if smallest else [],
        "localities": [dataclasses.asdict(advice) for advice in table],
        **trial,
    }
    if as_json:
        print_json(result)
    else:
        _print(result, table)
    if smallest is None:
        complain(no_locality_message(table[-1]))
        raise typer.Exit(3)


def _trial(scenario: Scenario, config: Config, locality: int | None) -> dict[str, Any]:
    """Run the scenario for two more plan periods than it lasts, so that a late step has time to go wrong."""
    central = scenario.system.n <= MAX_CENTRAL_STATES
    if not central and locality is None:
        return {"held": None, "tried_with": None, "message": None}
    extra = 2 * config.plan_period
    changes = {
        "controller": "central-mpc" if central else config.controller,
        "locality": config.locality
        if isinstance(config.locality, int) and config.locality >= (locality or 0)
        else locality,
        "processes": 0 if config.processes is None else config.processes,
        "runtime": config.runtime.model_copy(update={"log_level": "warning"}),
    }
    try:
        longer = scenario.replace(steps=scenario.steps + extra)
        message = execute(longer, config.model_copy(update=changes)).summary["message"]
    except InfeasibleError as error:
        message = str(error)
    return {"held": message is None, "tried_with": changes["controller"], "message": message}


def _print(result: dict[str, Any], table: list[Advice]) -> None:
    def verdict(advice: Advice) -> str:
        if advice.synthesis_blocked_by or advice.plan_blocked_by:
            return f"infeasible at {listing(advice.blockers, 4)}"
        return f"the plan loses at {listing(advice.blockers, 4)}" if advice.blockers else "loses nothing"

    rows = [
        (a.locality, verdict(a), "-" if a.h2_cost is None else f"{a.h2_cost:.6g}", f"{a.messages:,}", a.largest_patch)
        for a in table
    ]
    headers = ["d", "verdict", "H2 cost", "messages\na round", "largest\npatch"]
    print_table(f"{result['controller']} on {result['buses']:,} buses", headers, rows, left=2)
    if result["min_locality"] is not None:
        say(f'The smallest locality is {result["min_locality"]}. Setting locality = "auto" uses it.')
    if result["held"]:
        say(f"The scenario and its setpoint steps can be held: a trial with {result['tried_with']} held them.")
    elif result["held"] is not None:
        say(f"The scenario was NOT held in a trial with {result['tried_with']}. {result['message']}")
