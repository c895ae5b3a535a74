"""Takes a run from its inputs to a finished directory. The command line and the Python API share this."""

import contextlib
from pathlib import Path

import numpy as np

from slsdist.control.advice import smallest_locality
from slsdist.control.central import check_fits
from slsdist.errors import InputError
from slsdist.io.atomic import write_atomically
from slsdist.records import directory as files
from slsdist.records.run import read_record
from slsdist.scenarios.config import DISTRIBUTED, Config
from slsdist.scenarios.files import scenario_json
from slsdist.scenarios.scenario import Scenario
from slsdist.scenarios.settings import repeatable_toml
from slsdist.workers.coordinator import Coordinator, Progress
from slsdist.workers.launcher import Launcher
from slsdist.workers.limits import ensure_descriptors, ensure_room, model_bytes

EARLIER_RUN_KEPT = "The new run did not start, so the one that it was to replace is kept."


def no_progress(done: int, phase: str) -> None:
    pass


def preflight(scenario: Scenario, config: Config, launcher: Launcher) -> Config:
    """Refuse what cannot work, before anything is written or started. Returns the config with its locality settled."""
    system, s = scenario.system, scenario.specification
    check_fits(config.controller, system)
    distributed = config.controller in DISTRIBUTED
    workers = min(len(system), len(system) if config.processes is None else config.processes) if distributed else 0
    if launcher.name != "local" and workers < launcher.hosts:
        raise InputError(
            f"This run has {workers} worker processes for {launcher.hosts} hosts. Give every host at least one, "
            "with a distributed controller and --processes, or run locally."
        )
    if not distributed:
        return config
    if config.locality == "auto":
        config = config.model_copy(update={"locality": smallest_locality(system, s, config.tuning())})
    full = any(W.nnz > np.count_nonzero(W.diagonal()) for W in (s.Q, s.R, s.terminal))
    if config.tuning().plans and config.tuning().explicit and (full or np.isfinite(s.input_rate).any()):
        raise InputError(
            'The closed-form row step needs diagonal weights and no rate limit. Set mpc.row_step = "osqp".'
        )
    ensure_descriptors(workers + 64)
    if launcher.name == "local":
        ensure_room(workers, model_bytes(system, config.tuning()))
    return config


def start_run(
    scenario: Scenario, config: Config, path: Path, launcher: Launcher, progress: Progress = no_progress
) -> None:
    """Run in `path`, which `check_available` has passed. A run that it holds is kept unless this one starts."""
    inputs = {files.SCENARIO: scenario_json(scenario), files.CONFIG: repeatable_toml(config, files.SCENARIO).encode()}
    with contextlib.closing(files.RunDirectory(path)) as directory:
        directory.set_earlier_run_aside()
        try:
            for name in list(inputs):
                write_atomically(path / name, inputs.pop(name))
            Coordinator(scenario, config, directory, launcher, progress).run()
        except BaseException as error:
            if directory.restore_earlier_run():
                error.add_note(EARLIER_RUN_KEPT)
            raise


def is_finished(path: Path) -> bool:
    return read_record(path / files.SUMMARY).get("status") in ("completed", "diverged")


def resume_run(
    scenario: Scenario, config: Config, path: Path, launcher: Launcher, progress: Progress = no_progress
) -> None:
    with contextlib.closing(files.RunDirectory(path)) as directory:
        directory.mend()
        # What an interrupted run wrote at its end is out of date from here on; the journal has it all.
        for name in (files.SUMMARY, files.TRAJECTORY):
            (path / name).unlink(missing_ok=True)
        Coordinator(scenario, config, directory, launcher, progress).run()
