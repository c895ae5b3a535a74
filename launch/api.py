"""The Python entry points that generate scenarios and run them."""

import dataclasses
import os
import shutil
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from slsdist.control.algorithms.base import Algorithm
from slsdist.errors import InputError, SlsdistError
from slsdist.grids.opf import Dispatch, dc_opf
from slsdist.grids.sources import load_case
from slsdist.launch.launchers.choice import launcher_from
from slsdist.launch.printing import remark
from slsdist.launch.session import Session, configure, overlaid
from slsdist.plants.plant import Dynamics
from slsdist.records.directory import SUMMARY
from slsdist.records.run import Run, read_run, size_notice
from slsdist.scenarios.generate import build_scenario, with_overrides
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import EXTERNAL
from slsdist.settings.files import load_config
from slsdist.synthesis.responses import Response
from slsdist.workers.coordination.caller import OwnStack

Settings = Mapping[str, Any]


def make_scenario(
    config: str | os.PathLike[str] = "paper", *, seed: int | None = None, settings: Settings | None = None
) -> Scenario:
    """The scenario of a configuration. Running it does what `slsdist run CONFIG` does.

    Args:
        config: a TOML file, or the name of a shipped configuration.
        seed: seeds the grid, the loads and the noise.
        settings: configuration values by dotted key. Those for the controller travel with the scenario.
    """
    return build_scenario(load_config(config, overlaid(settings, seed=seed)))


def mesh_scenario(rows: int, columns: int, *, seed: int | None = None, settings: Settings | None = None) -> Scenario:
    """A random mesh with staged setpoint changes, as `slsdist run --mesh` makes it.

    Args:
        rows: of buses.
        columns: of buses.
        seed: seeds the grid, the loads and the noise.
        settings: configuration values by dotted key. Those for the controller travel with the scenario.
    """
    return build_scenario(load_config(None, overlaid(settings, seed=seed) | {"grid.mesh": f"{rows}x{columns}"}))


def case_scenario(case: Any, *, seed: int | None = None, settings: Settings | None = None) -> Scenario:
    """The closed loop on a real grid, as `slsdist run --case` makes it.

    Args:
        case: a name such as "case118", a MATPOWER .m or .mat file, a PYPOWER dict or a networkx graph.
        seed: seeds the inertias, the loads and the noise.
        settings: configuration values by dotted key. Those for the controller travel with the scenario.
    """
    return build_scenario(load_config(None, overlaid(settings, seed=seed)), case)


def andes_scenario(
    case: str | os.PathLike[str], dyr: str | os.PathLike[str] | None = None, *, settings: Settings | None = None
) -> Scenario:
    """Real machines, simulated by ANDES, as `slsdist run --andes` makes them. It needs the extra `andes`.

    Args:
        case: a .raw, .xlsx or .json file, or one of ANDES's own, such as "kundur/kundur_full.xlsx".
        dyr: the machines of a .raw case.
        settings: configuration values by dotted key. Those for the controller travel with the scenario.

    References:
        Cui, Li and Tomsovic (2021), Hybrid symbolic-numeric framework for power system modeling and analysis.
    """
    return build_scenario(load_config(None, overlaid(settings) | {"andes.case": case, "andes.dyr": dyr}))


def solve_opf(case: Any) -> Dispatch:
    """The DC optimal power flow of a case.

    Args:
        case: as for `case_scenario`.

    References:
        Zimmerman, Murillo-Sanchez and Thomas (2011), MATPOWER: steady-state operations, planning, and analysis tools
        for power systems research and education.
    """
    return dc_opf(load_case(case))


def run(
    scenario: Scenario,
    controller: str | type[Algorithm] | None = None,
    *,
    plant: Dynamics | None = None,
    processes: int | None = None,
    settings: Settings | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    launcher: str | None = None,
    launcher_options: Settings | None = None,
    tracker: Response | None = None,
) -> Run:
    """Simulate a scenario under a controller.

    Args:
        scenario: what to simulate, with n states and m inputs. Its own `settings` apply unless given here.
        controller: layered (the default), dlmpc, sls, droop, central-mpc, lqr, lqr-unsaturated or none; agc,
            with secondary control; or an Algorithm of yours, as its class or as "module:Class".
        plant: a function f(t, x, u), of the step and arrays (n,) and (m,), that takes the place of A x + B u.
            It is called once a step, in order. The scenario's disturbances are added to what it returns.
        processes: one per bus if omitted; K packs the buses into K workers; 0 starts none.
        settings: configuration values by dotted key, such as {"locality": 1, "mpc.horizon": 30}.
        out: a directory in which to keep the run and its logs.
        overwrite: replace a run that `out` already holds.
        launcher: local (the default), mpi, slurm or manual.
        launcher_options: the launcher's command-line options by name, such as {"hosts": ["a", "b"]}.
        tracker: a response of yours, for layered or sls to track with.

    Returns:
        The run. One that diverged, or had inaccurate or infeasible plans, comes with a RuntimeWarning.

    Raises:
        InputError: an argument is wrong.
        InfeasibleError: no controller of the kind that was asked for exists.
        SlsdistError: the run failed, or the plant raised. The error's `run` holds what was recorded.

    References:
        Li, Amo Alonso and Doyle (2021), Frontiers in scalable distributed control: SLS, MPC, and beyond.
    """
    if not isinstance(scenario, Scenario):
        raise InputError("run() takes a Scenario. Get one from load_scenario(), mesh_scenario() or Scenario().")
    config = configure(scenario, settings, controller=controller, processes=processes, logged=out is not None)
    if plant is not None:
        if config.simulation.has_errors or config.simulation.model not in ("linear", EXTERNAL):
            raise InputError("Both plant= and [simulation] give the plant's dynamics. Keep one.")
        config = config.changed("simulation", model=EXTERNAL)
    path = None if out is None else Path(out)
    starter = launcher_from(launcher, launcher_options)
    session = Session(with_overrides(scenario, config), config, starter, plant, tracker)
    result = execute(session, path, overwrite=overwrite)
    for message in filter(None, [*result.summary["warnings"], result.summary["message"]]):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def execute(session: Session, out: Path | None = None, *, overwrite: bool = False) -> Run:
    """Run quietly, in a directory that is thrown away unless `out` names one."""
    scenario = session.scenario
    if notice := size_notice(scenario, session.design.config):
        remark(f"Warning: {notice}")
    with OwnStack() as stack:
        path = (out or Path(tempfile.mkdtemp(prefix="slsdist-run-"))).absolute()
        if out is None:
            stack.callback(shutil.rmtree, path, ignore_errors=True)
        try:
            session.start(path, overwrite=overwrite, kept=out is not None)
        except SlsdistError as error:
            if session.is_recorded(error) and (path / SUMMARY).exists():
                error.run = dataclasses.replace(read_run(path, scenario), directory=out)
            raise
        return dataclasses.replace(read_run(path, scenario), directory=out)
