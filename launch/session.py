"""Takes a run from its inputs to a finished directory. The command line and the Python API share this."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.arrays import is_diagonal, owners
from slsdist.control.laws import check_fits
from slsdist.control.mpc.admm import kernel
from slsdist.design.settling import SetUp, settle
from slsdist.design.tracking import check_methods
from slsdist.errors import InputError
from slsdist.io.atomic import write_atomically
from slsdist.io.documents import word
from slsdist.plants.plant import Plant
from slsdist.records import directory as files
from slsdist.records.directory import read_record
from slsdist.scenarios.files import scenario_json
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import Config
from slsdist.settings.files import SOURCE_KEYS, dotted_keys, load_config, repeatable_toml
from slsdist.settings.idle import idle_settings
from slsdist.settings.recipe import GENERATOR_KEYS
from slsdist.synthesis.responses import Response
from slsdist.systems.locality import neighbourhood
from slsdist.systems.system import System
from slsdist.systems.weights import positions_of
from slsdist.workers.coordination.clock import period_of
from slsdist.workers.coordination.coordinator import coordinate
from slsdist.workers.coordination.recorder import Progress, Recorder, no_progress
from slsdist.workers.host.limits import ensure_descriptors, ensure_room, model_bytes
from slsdist.workers.runtime.launcher import Launcher

EARLIER_RUN_KEPT = "The new run did not start, so the one that it was to replace is kept."


def overlaid(settings: Mapping[str, Any] | None, **arguments: Any) -> dict[str, Any]:
    """The settings, then those arguments of a function that were given."""
    return {**(settings or {}), **{key: value for key, value in arguments.items() if value is not None}}


def configure(scenario: Scenario, settings: Mapping[str, Any] | None, *, logged: bool, **arguments: Any) -> Config:
    """The configuration for a ready scenario: its own settings, then the caller's."""
    given = {word(key): value for key, value in (*scenario.settings.items(), *overlaid(settings, **arguments).items())}
    for key in given:
        if key.partition(".")[0] in GENERATOR_KEYS + SOURCE_KEYS:
            raise InputError(f"'{key}' shapes a scenario, and this one is already made. Set it where you make it.")
    config = load_config(None, given if logged else {"runtime.log_level": "warning"} | given)
    return config.meaning(dotted_keys(settings or {})) if arguments.get("controller") else config


def preflight(scenario: Scenario, config: Config, launcher: Launcher, tracker: Response | None = None) -> SetUp:
    """Refuse what cannot work, and settle what is "auto", before anything is written or started."""
    system = scenario.system
    check_fits(config.controller, system)
    if config.mpc.offset_free and not config.law.holds_references:
        raise InputError(
            f"mpc.offset_free has no effect on '{config.controller}'. Remove it, or use another controller."
        )
    distributed = config.law.distributed
    workers = min(len(system), len(system) if config.processes is None else config.processes) if distributed else 0
    if launcher.name != "local" and workers < launcher.hosts:
        raise InputError(
            f"This run has {workers} worker processes for {launcher.hosts} hosts. Give every host at least one, "
            "with a distributed controller and --processes, or run locally."
        )
    _check_imperfections(scenario, config)
    check_methods(scenario, config, own_tracker=tracker is not None or config.sls.response is not None)
    warnings = idle_settings(config)
    if distributed and config.law.plans and kernel.LOAD_WARNING:
        warnings.append(kernel.LOAD_WARNING)

    def check_room(settled: Config) -> None:
        if launcher.name == "local":
            ensure_room(workers, model_bytes(system, settled.controller_settings()))

    set_up = settle(scenario, config, tracker, check_room)
    if distributed:
        _check_row_step(scenario, set_up.config)
        ensure_descriptors(workers + 64)
        _check_links(system, set_up.config)
    return replace(set_up, warnings=warnings + set_up.warnings)


def _check_row_step(scenario: Scenario, config: Config) -> None:
    if not (config.law.plans and config.mpc.row_step == "explicit"):
        return
    s = config.for_planning(scenario.system, scenario.specification)
    within = (W.tocoo() for W in (s.Q, s.terminal))  # what couples buses is not part of a row step
    bus = owners(scenario.system.state_sizes)
    full = not is_diagonal(s.R) or any(((W.row != W.col) & (bus[W.row] == bus[W.col])).any() for W in within)
    if full or s.input_change.nnz or np.isfinite(s.input_rate).any():
        raise InputError(
            'The closed-form row step needs diagonal weights, and no cost or limit on rates. Set mpc.row_step = "osqp".'
        )


def _check_imperfections(scenario: Scenario, config: Config) -> None:
    """A controller that they cannot touch would silently look immune to them."""
    law = config.law
    network = config.network.settings(config.seed)
    name = config.controller
    idle = {
        "network.loss and network.down have": network.loses and not (law.distributed and (law.plans or law.tracks)),
        "network.delay and network.actuation_delay act on the tracker, and have": network.delays and not law.tracks,
        "mpc.delay has": config.mpc.delay and not law.plans,
    }
    for keys in (keys for keys, useless in idle.items() if useless):
        raise InputError(f"{keys} no effect on '{name}'. Remove the setting, or use layered.")
    if config.realtime.paced:
        period_of(scenario, config)
    elif config.realtime.period:
        raise InputError("realtime.period has no effect unless the run is paced. Add --realtime.")


def _check_links(system: System, config: Config) -> None:
    positions = positions_of(system)
    for a, b in (link.buses for link in config.network.down):
        if a not in positions or positions.get(b) not in neighbourhood(
            system.communication, positions[a], int(config.locality)
        ):
            raise InputError(
                f"network.down names buses {a} and {b}, which exchange no messages. Name two within the locality."
            )


@contextlib.contextmanager
def new_run(scenario: Scenario, set_up: SetUp, path: Path) -> Iterator[files.RunDirectory]:
    """A directory with a run's inputs, at a path that `check_available` has passed.

    A run that the path holds is kept unless the new one starts.
    """
    inputs = {
        files.SCENARIO: scenario_json(scenario),
        files.CONFIG: repeatable_toml(set_up.config, files.SCENARIO).encode(),
    }
    with contextlib.closing(files.RunDirectory(path)) as directory:
        directory.set_earlier_run_aside()
        try:
            for name in list(inputs):
                write_atomically(path / name, inputs.pop(name))
            if set_up.tracking and set_up.tracking.response:
                set_up.tracking.response.save(path / files.TRACKER)
            yield directory
        except BaseException as error:
            if directory.restore_earlier_run():
                error.add_note(EARLIER_RUN_KEPT)
            raise


def start_run(
    scenario: Scenario,
    set_up: SetUp,
    plant: Plant,
    path: Path,
    launcher: Launcher,
    progress: Progress = no_progress,
    *,
    kept: bool = True,
) -> None:
    """`kept` is false for a directory that will be thrown away."""
    with new_run(scenario, set_up, path) as directory:
        coordinate(plant, Recorder(scenario, set_up, directory, launcher, progress, kept=kept), set_up.config)


def is_finished(path: Path) -> bool:
    return read_record(path / files.SUMMARY).get("status") in ("completed", "diverged")


def resume_run(
    scenario: Scenario, set_up: SetUp, plant: Plant, path: Path, launcher: Launcher, progress: Progress = no_progress
) -> None:
    with contextlib.closing(files.RunDirectory(path)) as directory:
        directory.mend()
        # What an interrupted run wrote at its end is out of date from here on; the journal has it all.
        for name in (files.SUMMARY, files.TRAJECTORY):
            (path / name).unlink(missing_ok=True)
        coordinate(plant, Recorder(scenario, set_up, directory, launcher, progress), set_up.config, resuming=True)
