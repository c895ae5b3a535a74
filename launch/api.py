"""The Python entry points that generate scenarios and run them."""

import contextlib
import dataclasses
import os
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from slsdist.errors import InputError
from slsdist.grids.opf import Dispatch, dc_opf
from slsdist.grids.sources import load_case
from slsdist.launch.local import LocalLauncher
from slsdist.launch.session import preflight, start_run
from slsdist.records.directory import check_available
from slsdist.records.run import Run, read_run
from slsdist.scenarios.config import GENERATOR_KEYS, Config
from slsdist.scenarios.generate import build_scenario, with_overrides
from slsdist.scenarios.scenario import Scenario
from slsdist.scenarios.settings import SOURCE_KEYS, load_config
from slsdist.workers.launcher import Launcher

Settings = Mapping[str, Any]


def make_scenario(
    config: str | os.PathLike[str] = "paper", *, seed: int | None = None, settings: Settings | None = None
) -> Scenario:
    """The scenario of a TOML file or a shipped configuration."""
    return build_scenario(load_config(config, _given(settings, seed=seed)))


def mesh_scenario(rows: int, columns: int, *, seed: int | None = None, settings: Settings | None = None) -> Scenario:
    """A random mesh with staged setpoint changes, as `slsdist run --mesh` makes it."""
    return build_scenario(load_config(None, _given(settings, seed=seed) | {"grid.mesh": f"{rows}x{columns}"}))


def case_scenario(case: Any, *, seed: int | None = None, settings: Settings | None = None) -> Scenario:
    """The closed loop on a real grid, as `slsdist run --case` makes it.

    `case` is a name such as "case118", a MATPOWER .m or .mat file, a PYPOWER dict or a networkx graph.
    """
    return build_scenario(load_config(None, _given(settings, seed=seed)), case)


def solve_opf(case: Any) -> Dispatch:
    """The DC optimal power flow of a case, given as for `case_scenario`."""
    return dc_opf(load_case(case))


def run(
    scenario: Scenario,
    controller: str | None = None,
    *,
    processes: int | None = None,
    settings: Settings | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Run:
    """Simulate a scenario under a controller on this machine.

    Args:
        controller: layered (the default), dlmpc, sls, central-mpc, lqr or lqr-unsaturated.
        processes: one per bus if omitted; K packs the buses into K workers; 0 starts none.
        settings: configuration values by dotted key, such as {"locality": 1, "mpc.iterations": 60}.
        out: a directory in which to keep the run and its logs.
        overwrite: replace a run that `out` already holds.

    A run that diverges or has inaccurate plans is returned, with a RuntimeWarning. Other failures raise
    InputError, InfeasibleError or SlsdistError.
    """
    if not isinstance(scenario, Scenario):
        raise InputError("run() takes a Scenario. Get one from load_scenario(), mesh_scenario() or Scenario().")
    given = _given(settings, controller=controller, processes=processes)
    for key in given:
        if key.partition(".")[0] in GENERATOR_KEYS + SOURCE_KEYS:
            raise InputError(f"'{key}' shapes a scenario, and this one is already made. Set it where you make it.")
    config = load_config(None, given if out is not None else {"runtime.log_level": "warning"} | given)
    result = execute(with_overrides(scenario, config), config, None if out is None else Path(out), overwrite=overwrite)
    for message in filter(None, [*result.summary["warnings"], result.summary["message"]]):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def execute(
    scenario: Scenario,
    config: Config,
    out: Path | None = None,
    launcher: Launcher | None = None,
    *,
    overwrite: bool = False,
) -> Run:
    """Run quietly, in a directory that is thrown away unless `out` names one."""
    launcher = launcher or LocalLauncher()
    config = preflight(scenario, config, launcher)
    with contextlib.ExitStack() as stack:
        path = out or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slsdist-run-")))
        check_available(path, overwrite=overwrite)
        start_run(scenario, config, path, launcher)
        return dataclasses.replace(read_run(path, scenario), directory=out)


def _given(settings: Settings | None, **arguments: Any) -> dict[str, Any]:
    return {**(settings or {}), **{key: value for key, value in arguments.items() if value is not None}}
