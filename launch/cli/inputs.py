"""The options that say what to simulate and where, and how the launcher's are remembered for `resume`."""

import contextlib
import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import orjson
import typer

from slsdist.control.algorithms.naming import with_controller_adopted
from slsdist.control.settings import CONTROLLERS
from slsdist.io.files import write_atomically, writing
from slsdist.launch.cli import options
from slsdist.launch.cli.options import option
from slsdist.launch.launchers.choice import LauncherOptions
from slsdist.records.directory import fingerprint
from slsdist.settings.config import Config
from slsdist.settings.files import SOURCE_KEYS, load_config, parse_assignment
from slsdist.workers.wire.transport import state_directory


@dataclass(frozen=True)
class Inputs:
    """What to simulate."""

    config: options.ConfigName = None
    scenario: Annotated[Path | None, option("FILE", "Run this scenario exactly as written.")] = None
    mesh: options.Mesh = None
    case: options.CaseName = None
    plant: Annotated[Path | None, option("FILE", "Your own A and B, in an .npz or .mat file.")] = None
    andes: options.Andes = None
    dyr: options.Dyr = None
    secondary: options.Secondary = False
    controller: Annotated[str | None, option("NAME", ", ".join(CONTROLLERS) + "; or your own, as module:Class.")] = None
    processes: options.Processes = None
    seed: Annotated[int | None, typer.Option(help="Seeds the grid, the loads and the noise.", show_default="0")] = None
    assignments: options.Assignments = None

    def configure(self, more: dict[str, Any] | None = None, *, bare: str = "default") -> Config:
        """With no configuration and no plant given, it is the shipped configuration `bare`."""
        flags = {
            "scenario": self.scenario,
            "grid.mesh": self.mesh,
            "grid.case": self.case,
            "plant.file": self.plant,
            "andes.case": self.andes,
            "andes.dyr": self.dyr,
            "andes.secondary": self.secondary or None,
            "controller": self.controller,
            "processes": self.processes,
            "seed": self.seed,
        }
        settings = with_controller_adopted(merged(self.assignments, flags | (more or {})))
        has_plant = any(key.lower() in SOURCE_KEYS for key in settings)
        return load_config(self.config or (None if has_plant else bare), settings)


def merged(assignments: list[str] | None, flags: dict[str, Any]) -> dict[str, Any]:
    """The settings of --set, then those of the flags that were given."""
    return dict(map(parse_assignment, assignments or [])) | {k: v for k, v in flags.items() if v is not None}


@dataclass(frozen=True)
class Cluster(LauncherOptions):
    """The same options, with their flags and help."""

    launcher: Annotated[str | None, option("NAME", "local (the default), mpi, slurm or manual.")] = None
    hosts: Annotated[str | None, option("A,B,C", "MPI: the hosts.")] = None
    hostfile: Annotated[str | None, option("FILE", "MPI: a file with one host a line.")] = None
    nodes: Annotated[int | None, option("N", "Slurm or manual: the number of hosts.", min=1)] = None
    partition: Annotated[str | None, option("NAME", "Slurm: the partition of the batch job.")] = None
    account: Annotated[str | None, option("NAME", "Slurm: the account of the batch job.")] = None
    time: Annotated[str | None, option("H:M:S", "Slurm: the time limit of the batch job.")] = None
    engine_args: Annotated[
        list[str] | None,
        option("ARG", "One more argument for mpiexec, srun or sbatch. Repeatable.", flag="--engine-arg"),
    ] = None
    python: Annotated[str | None, option("PATH", "The hosts' Python, if not at this one's path.")] = None
    interface: options.Interface = None
    worker_interface: Annotated[str | None, option("NAME", "The interface on which the hosts' workers listen.")] = None
    advertise: options.Advertise = None
    ports: options.Ports = None
    key_file: options.KeyFile = None


def _memo(directory: Path) -> Path:
    # Kept with the user, not in the run directory: these options name programs to execute, and a run
    # directory may come from anyone.
    return state_directory() / f"launch-{fingerprint(directory)}.json"


def remember(cluster: Cluster, directory: Path) -> None:
    """Note how a run was launched, so that `resume` can do the same."""
    given = cluster.given()
    if given.get("launcher", "local") == "local":
        return forget(directory)
    given |= {key: os.path.abspath(given[key]) for key in ("hostfile", "key_file") if key in given}
    with writing(state_directory()):
        state_directory().mkdir(mode=0o700, parents=True, exist_ok=True)
    write_atomically(_memo(directory), orjson.dumps(given), mode=0o600)


def recall(cluster: Cluster, directory: Path) -> Cluster:
    """The options given now, over the remembered ones unless they name a launcher."""
    if cluster.launcher is None:
        with contextlib.suppress(OSError, ValueError, TypeError):
            return dataclasses.replace(Cluster(**orjson.loads(_memo(directory).read_bytes())), **cluster.given())
    return cluster


def forget(directory: Path) -> None:
    with contextlib.suppress(OSError):
        _memo(directory).unlink()
