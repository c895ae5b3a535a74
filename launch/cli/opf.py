"""`slsdist opf`: the DC optimal power flow of a case."""

from typing import Annotated, Any

import numpy as np
import typer

from slsdist.errors import InfeasibleError, SlsdistError
from slsdist.grids.case import Case
from slsdist.grids.opf import Dispatch, dc_opf
from slsdist.grids.sources import NAMED, load_case
from slsdist.launch.cli import options
from slsdist.launch.printing import print_json, print_table, remark, say

MAX_ROWS = 500  # of a printed table; --json has them all


def opf(
    source: Annotated[str, typer.Argument(metavar="CASE", help=f"A .m or .mat file, or one of {', '.join(NAMED)}.")],
    as_json: options.Json = False,
) -> None:
    """Solve a case's DC optimal power flow, and print the dispatch, angles and binding lines."""
    case = load_case(source)
    head = {"buses": len(case.ids) + len(case.isolated), "load_mw": case.load.sum(), "notes": case.notes}
    for note in case.notes:
        remark(f"Note: {note}")
    try:
        result = _tables(case, dc_opf(case))
    except SlsdistError as error:
        if as_json:
            status = "infeasible" if isinstance(error, InfeasibleError) else "failed"
            print_json({"status": status, "objective": None, "message": str(error)} | head)
        raise
    if as_json:
        return print_json({"status": "optimal"} | head | result)
    for title, key, left in (
        ("Dispatch", "generators", 0),
        ("Angles", "angles", 2),
        ("Binding lines", "binding_lines", 0),
    ):
        if rows := result[key]:
            shown = [[f"{v:.3f}" if isinstance(v, float) else v for v in row.values()] for row in rows[:MAX_ROWS]]
            more = f" (the first {MAX_ROWS} of {len(rows):,}; --json has all)" if len(rows) > MAX_ROWS else ""
            print_table(title + more, list(rows[0]), shown, left=left if case.names else 0)
    cost = "no costs" if result["objective"] is None else f"objective {result['objective']:.6f} per hour"
    binding = len(result["binding_lines"])
    say(f"{case.name}: {head['buses']} buses, {case.load.sum():.6g} MW of load, {binding} binding lines, {cost}")


def _tables(case: Case, dispatch: Dispatch) -> dict[str, Any]:
    def records(**columns: Any) -> list[dict[str, Any]]:
        lists = {name: np.asarray(values).tolist() for name, values in columns.items() if values is not None}
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]

    units = case.generators
    lines = case.branches
    tight = dispatch.binding
    return {
        "objective": dispatch.objective,
        "generators": records(
            row=units.rows, bus=dispatch.generator_buses, mw=dispatch.generation, min_mw=units.p_min, max_mw=units.p_max
        ),
        "angles": records(bus=case.ids, name=case.names, degrees=np.degrees(dispatch.angles)),
        "binding_lines": records(
            row=lines.rows[tight],
            from_bus=dispatch.line_ends[tight, 0],
            to_bus=dispatch.line_ends[tight, 1],
            mw=dispatch.flows[tight],
            rating_mw=lines.rating[tight],
        ),
    }
