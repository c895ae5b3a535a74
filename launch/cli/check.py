"""`slsdist check`: advice before a run."""

import dataclasses
from pathlib import Path
from typing import Any

import typer

from slsdist.arrays import held
from slsdist.design.advice import Advice, no_locality_message, survey
from slsdist.design.choice import with_model
from slsdist.design.features import Use
from slsdist.design.loads import with_offset_setting
from slsdist.design.resolve import hardest_start, terminal_cost, with_terminal_cost
from slsdist.design.transient import hardest_moves
from slsdist.errors import ConvergenceError, InfeasibleError, InputError
from slsdist.launch.api import execute
from slsdist.launch.cli import options
from slsdist.launch.cli.inputs import Inputs
from slsdist.launch.comparing import for_controller
from slsdist.launch.launchers.local import LocalLauncher
from slsdist.launch.printing import complain, print_json, print_table, progress_bar, say
from slsdist.launch.session import Session
from slsdist.machines.loading import find_case, listening, load, machines_in_service, solve_power_flow, start_at_rest
from slsdist.scenarios.generate import build_scenario
from slsdist.scenarios.scenario import Scenario
from slsdist.scenarios.weighted_outputs import as_controlled
from slsdist.settings.config import Config
from slsdist.settings.controller import RealtimeTable

MAX_CENTRAL_STATES = 700  # above this, a centralized run to compare with would take longer than all the rest


def check(inputs: Inputs, as_json: options.Json = False) -> None:
    """Find the smallest locality that is enough, and try the configured controller on the scenario."""
    config = inputs.configure()
    account = _account(config, as_json=as_json)
    if account is not None and _lacks_machines(config):
        if as_json:
            print_json({"account": account})
        else:
            say("This is the network alone. Give its machines with --dyr to check them and the controller.")
        return
    uses_locality = config.law.distributed and (config.law.plans or config.law.tracks)
    surveyed = config if uses_locality else config.model_copy(update={"controller": "layered"})
    scenario = build_scenario(config)
    if account is not None:
        more = [note for note in scenario.notes if note not in account["notes"] + account["warnings"]]
        account["notes"] += more
        if not as_json:
            _print_account({"notes": more, "warnings": []})
    table = []
    smallest = None
    controlled = as_controlled(scenario, surveyed.law)
    surveyed, _ = with_model(controlled, with_offset_setting(Use(scenario, surveyed)), own_tracker=False)
    surveyed = with_terminal_cost(surveyed, terminal_cost(controlled, surveyed, 1, hardest_moves(controlled)))
    specification = controlled.specification
    settings = surveyed.controller_settings(specification)
    with progress_bar(2, "check") as progress:
        progress(0, "locality 0")
        for advice in survey(controlled.system, specification, settings, hardest_start(controlled)):
            table.append(advice)
            if smallest is None and advice.problem is None:
                smallest = advice.locality
            if smallest is not None and advice.locality >= max(smallest + 1, settings.locality):
                break
            progress(0, f"locality {advice.locality + 1}")
        progress(1, "a trial run")
        trial = _trial(scenario, config, table[-1].locality if smallest is None else smallest)
    result = {
        "min_locality": smallest,
        "controller": surveyed.controller,
        "buses": len(scenario.system),
        "blocking": table[-1].blockers if smallest is None else table[smallest - 1].blockers if smallest else [],
        "localities": [dataclasses.asdict(advice) for advice in table],
        **trial,
        **({} if account is None else {"account": account}),
    }
    if as_json:
        print_json(result)
    else:
        _print(result, table)
    if smallest is None:
        complain(no_locality_message(table[-1]))
        raise typer.Exit(3)


def _lacks_machines(config: Config) -> bool:
    return config.andes.dyr is None and (config.andes.case or "").lower().endswith(".raw")


def _account(config: Config, *, as_json: bool) -> dict[str, list[str]] | None:
    """That of the import of real machines. It comes first, since it may explain why the case then fails."""
    table = config.andes
    if table.case is None or config.scenario is not None:
        return None
    system, account = load(find_case(table.case, table.dyr, skip_unsupported=table.skip_unsupported))
    name = Path(table.case).name
    sentences = {"notes": account.notes, "warnings": account.warnings}
    try:
        with listening() as complaints:
            if _lacks_machines(config):
                solve_power_flow(system, name, account, complaints)
            else:
                start_at_rest(system, name, machines_in_service(system, name), account, complaints)
    except InputError as error:
        if as_json:
            print_json({"status": "failed", "message": str(error), "account": sentences})
        raise
    finally:
        if not as_json:
            say(f"The import of {name}:")
            _print_account(sentences)
    return sentences


def _print_account(sentences: dict[str, list[str]]) -> None:
    for warning in sentences["warnings"]:
        say(f"- Warning: {warning}")
    for note in sentences["notes"]:
        say(f"- {note}")


def _trial(scenario: Scenario, config: Config, automatic: int) -> dict[str, Any]:
    """Run the scenario for two more plan periods than it lasts, so that a late step has time to go wrong."""
    steps = scenario.steps + 2 * config.plan_period
    rows = scenario.parameters
    longer = scenario.replace(steps=steps, parameters=None if rows is None else held(rows, 0, max(steps, len(rows))))
    locality = automatic if config.locality == "auto" else config.locality
    changes = {"locality": locality, "processes": config.processes or 0, "realtime": RealtimeTable()}
    quiet = config.model_copy(update=changes).changed("runtime", log_level="warning")
    ours = _outcome(longer, quiet)
    ratio = None
    if ours["message"] is None and scenario.system.n <= MAX_CENTRAL_STATES:
        central = _outcome(longer, for_controller(quiet, "central-mpc"))
        ratio = ours["cost"] / central["cost"] if central["message"] is None and central["cost"] else None
    return {
        "held": ours["message"] is None,
        "tried_with": config.controller,
        "tried_locality": locality if config.law.distributed else None,
        "cost_over_central_mpc": ratio,
        "message": ours["message"],
        "warnings": ours["warnings"],
    }


def _outcome(scenario: Scenario, config: Config) -> dict[str, Any]:
    try:
        return execute(Session(scenario, config, LocalLauncher())).summary
    except (InfeasibleError, ConvergenceError) as error:
        return {"message": str(error), "warnings": []}


def _print(result: dict[str, Any], table: list[Advice]) -> None:
    def number(value: float | None, form: str = ".3f") -> str:
        return "-" if value is None else format(value, form if value < 1e3 else ".2g")

    columns = {"d": [str(a.locality) for a in table], "verdict": [a.problem or "enough" for a in table]}
    if table[0].planner:
        columns["planner"] = [str(a.planner) for a in table]
        columns["iterations"] = [number(a.iterations, "d") for a in table]
        columns["plan's\ncost"] = [number(a.plan_cost_ratio) for a in table]
    if table[0].tracker:
        columns["tracker"] = [str(a.tracker) for a in table]
        columns["tracker's\ncost"] = [number(a.tracking_cost_ratio) for a in table]
    columns["messages\na round"] = [f"{a.messages:,}" for a in table]
    title = f"{result['controller']} on {result['buses']:,} buses; costs are over the unrestricted optimum"
    print_table(title, list(columns), zip(*columns.values(), strict=True), left=2)
    if result["min_locality"] is not None:
        say(f'The smallest locality is {result["min_locality"]}. Setting locality = "auto" uses it.')
    where = "" if result["tried_locality"] is None else f" at locality {result['tried_locality']}"
    tried = result["tried_with"] + where
    if result["held"]:
        ratio = result["cost_over_central_mpc"]
        cost = f", at {ratio:.3f} times the cost of centralized MPC" if ratio else ""
        say(f"A trial of {tried} stayed stable{cost}.")
    else:
        say(f"The scenario was NOT held in a trial of {tried}. {result['message']}")
    for warning in result["warnings"]:
        say(f"In that trial: {warning}")
