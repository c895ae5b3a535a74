"""Takes a run from its inputs to a finished directory. The command line and the Python API share this."""

import contextlib
import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from slsdist.control.algorithms.naming import class_named, with_controller_adopted
from slsdist.control.algorithms.source import source_of
from slsdist.design.features import Use, check_features, idle_settings
from slsdist.design.resolve import Design, resolve
from slsdist.design.transient import Move
from slsdist.errors import InputError
from slsdist.io.documents import read_toml, word
from slsdist.io.files import write_atomically
from slsdist.plants.machines import MachinePlant
from slsdist.plants.models import make_plant
from slsdist.plants.plant import Dynamics
from slsdist.records import directory as files
from slsdist.scenarios.files import scenario_json
from slsdist.scenarios.scenario import Scenario
from slsdist.settings.config import EXTERNAL, Config, SimulationTable
from slsdist.settings.files import SOURCE_KEYS, dotted_keys, is_older, load_config, repeatable_toml
from slsdist.settings.recipe import GENERATOR_KEYS
from slsdist.synthesis.responses import Response
from slsdist.systems.locality import neighbourhood
from slsdist.systems.specification import Constraints, Cost
from slsdist.systems.system import System
from slsdist.systems.weights import positions_of
from slsdist.workers.coordination.caller import OwnStack
from slsdist.workers.coordination.clock import period_of
from slsdist.workers.coordination.coordinator import coordinate
from slsdist.workers.coordination.recorder import Progress, Recorder, no_progress
from slsdist.workers.coordination.rehearsal import rehearsal_warnings
from slsdist.workers.host.processes import check_descriptors, spare_descriptors
from slsdist.workers.runtime.backend import Launcher

EARLIER_RUN_KEPT = "The new run did not start, so the one that it was to replace is kept."
EARLIER_RUN_MOVED = "The run that this one was to replace is kept in {}, until a new one has finished."


def overlaid(settings: Mapping[str, Any] | None, **arguments: Any) -> dict[str, Any]:
    """The settings, then those arguments of a function that were given. An algorithm that they name is imported."""
    given = {key: value for key, value in arguments.items() if value is not None}
    return with_controller_adopted({**(settings or {}), **given})


def configure(scenario: Scenario, settings: Mapping[str, Any] | None, *, logged: bool, **arguments: Any) -> Config:
    """The configuration for a ready scenario: its own settings, then the caller's."""
    given = {word(key): value for key, value in (*scenario.settings.items(), *overlaid(settings, **arguments).items())}
    for key in given:
        if key.partition(".")[0] in GENERATOR_KEYS + SOURCE_KEYS:
            raise InputError(f"'{key}' shapes a scenario, and this one is already made. Set it where you make it.")
    config = load_config(None, given if logged else {"runtime.log_level": "warning"} | given)
    return config.meaning(dotted_keys(settings or {})) if arguments.get("controller") else config


def as_external(problem: Scenario, config: Config, asked: Mapping[str, Any] | None) -> Config:
    """For a plant of the user's. A scenario's own [simulation] is for its runs, but an `asked` one is refused."""
    if any(str(key).lower().startswith("simulation") for key in asked or {}):
        check_features(Use(problem, config, own_loop=True))
    external = config.model_copy(update={"simulation": SimulationTable(model=EXTERNAL)})
    return (
        external.changed("mpc", model="nonlinear") if config.plans_nonlinearly(problem.grid is not None) else external
    )


def problem_of(system: System | Scenario, cost: Cost | None, constraints: Constraints | None) -> Scenario:
    """A scenario in which nothing happens: the controller needs only the model, the cost and the constraints."""
    cost, constraints = copy.deepcopy((cost, constraints))  # the caller may go on to change its arrays
    if isinstance(system, System):
        return Scenario(system, 1, cost=cost, constraints=on_the_state(constraints or Constraints()))
    if not isinstance(system, Scenario):
        raise InputError("A Controller takes a slsdist.System or a Scenario. Make one with slsdist.System(A, B).")
    happenings = ("initial_state", "setpoints", "disturbances", "forecast", "output_setpoints")
    nothing: dict[str, Any] = {"steps": 1, "outages": (), **dict.fromkeys(happenings)}
    own_cost, own_constraints = copy.deepcopy((system.cost, system.constraints))
    return system.replace(**nothing, cost=cost or own_cost, constraints=constraints or own_constraints)


def on_the_state(constraints: Constraints) -> Constraints:
    """With no scenario, there is no setpoint that bounds would be expected to follow."""
    return replace(constraints, absolute=constraints.absolute is not False)


def preflight(
    scenario: Scenario, config: Config, launcher: Launcher, tracker: Response | None = None, *, updatable: bool = False
) -> Design:
    """The design, once it is known that these processes can carry it out. Nothing has been written or started."""
    system = scenario.system
    distributed = config.law.distributed
    workers = min(len(system), len(system) if config.processes is None else config.processes) if distributed else 0
    if launcher.name != "local" and workers < launcher.hosts:
        raise InputError(
            f"This run has {workers} worker processes for {launcher.hosts} hosts. Give every host at least one, "
            "with a distributed controller and --processes, or run locally."
        )
    if config.realtime.paced:
        period_of(scenario, config)
    elif config.realtime.period:
        raise InputError("realtime.period has no effect unless the run is paced. Add --realtime.")
    if workers:
        launcher.warm_up()
    design = designed(scenario, config, tracker, for_workers=workers > 0, updatable=updatable)
    if distributed:
        check_descriptors("The coordinator", workers + launcher.hosts, spare_descriptors())
        _check_links(system, design.config)
    return design


def designed(
    scenario: Scenario,
    config: Config,
    tracker: Response | None,
    *,
    for_workers: bool,
    updatable: bool,
    moves: Sequence[Move] | None = None,
) -> Design:
    """With any algorithm's source, and with warnings of the settings that have no effect."""
    located = _with_algorithm(config, for_workers=for_workers)
    design = resolve(scenario, located, tracker, updatable=updatable, moves=moves)
    nonlinear = design.config.mpc.model == "nonlinear"
    return design.with_warnings(idle_settings(config, nonlinear=nonlinear, sensed=scenario.system.sensors is not None))


def _with_algorithm(config: Config, *, for_workers: bool) -> Config:
    if config.law.is_users:
        kind = class_named(config.controller)
        return config.with_algorithm(source_of(kind, config.algorithm, for_workers=for_workers))
    for key in sorted(config.meant_for_controller):
        if key.startswith("algorithm."):
            raise InputError(f"{key} is for an algorithm of your own, and '{config.controller}' is not one. Remove it.")
    return config


def _check_links(system: System, config: Config) -> None:
    positions = positions_of(system)
    for a, b in (link.buses for link in config.network.down):
        near = neighbourhood(system.communication, positions[a], int(config.locality)) if a in positions else ()
        if positions.get(b) not in near:
            raise InputError(
                f"network.down names buses {a} and {b}, which exchange no messages. Name two within the locality."
            )


@contextlib.contextmanager
def new_run(scenario: Scenario, design: Design, path: Path, *, overwrite: bool) -> Iterator[files.RunDirectory]:
    """A directory with a run's inputs. A note on any error says what became of a run that the path held."""
    files.check_available(path, overwrite=overwrite)
    inputs = {
        files.SCENARIO: scenario_json(scenario),
        files.CONFIG: repeatable_toml(design.config, files.SCENARIO).encode(),
    }
    with contextlib.closing(files.RunDirectory(path, compact=design.config.runtime.compact_logs)) as directory:
        files.check_available(path, overwrite=overwrite)  # only now can no other run come in between
        aside = directory.set_earlier_run_aside()
        try:
            for name in list(inputs):
                write_atomically(path / name, inputs.pop(name))
            if design.tracking.response:
                design.tracking.response.save(path / files.TRACKER)
            yield directory
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            if aside and not directory.started:
                directory.restore_earlier_run(aside)
                error.add_note(EARLIER_RUN_KEPT)
            elif aside and aside.exists():
                error.add_note(EARLIER_RUN_MOVED.format(aside))
            raise


class Session:
    """A simulated run, ready to start. What is quick to refuse is refused before the plant or the design is made."""

    def __init__(
        self,
        scenario: Scenario,
        config: Config,
        launcher: Launcher,
        dynamics: Dynamics | None = None,
        tracker: Response | None = None,
    ) -> None:
        check_features(Use(scenario, config, own_tracker=tracker is not None))
        self.scenario = scenario
        self._launcher = launcher
        self._plant = make_plant(scenario, config, dynamics)
        design = preflight(scenario, config, launcher, tracker)
        if isinstance(self._plant, MachinePlant):
            design = design.with_warnings(rehearsal_warnings(scenario, design, self._plant.simulator, launcher))
        self.design = design
        self._has_begun = False  # until then, what the directory holds is another run's

    def is_recorded(self, error: BaseException) -> bool:
        """Whether, after that error, the directory holds this run and not an earlier one."""
        return self._has_begun and EARLIER_RUN_KEPT not in getattr(error, "__notes__", ())

    def start(
        self, path: Path, progress: Progress = no_progress, *, overwrite: bool = False, kept: bool = True
    ) -> None:
        """`kept` is false for a directory that will be thrown away."""
        with OwnStack() as stack:
            directory = stack.enter_context(new_run(self.scenario, self.design, path, overwrite=overwrite))
            self._has_begun = True
            recorder = Recorder(self.scenario, self.design, directory, self._launcher, progress, kept=kept)
            coordinate(self._plant, recorder)

    def resume(self, path: Path, progress: Progress) -> None:
        config = self.design.config
        with contextlib.closing(files.RunDirectory(path, compact=config.runtime.compact_logs)) as directory:
            self._has_begun = True
            directory.mend()
            if is_older(read_toml(path / files.CONFIG).data):  # today's methods cannot go on from the state of others
                directory.begin_again(repeatable_toml(config, files.SCENARIO).encode())
            # What an interrupted run wrote at its end is out of date from here on; the journal has it all.
            for name in (files.SUMMARY, files.TRAJECTORY):
                (path / name).unlink(missing_ok=True)
            recorder = Recorder(self.scenario, self.design, directory, self._launcher, progress)
            coordinate(self._plant, recorder, resuming=True)
