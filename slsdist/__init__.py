"""Distributed control by System Level Synthesis.

The names listed here are the public API; everything in the subpackages is internal. They are imported on
first use, so that a bus worker loads only what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from slsdist.errors import InfeasibleError, InputError, SlsdistError
    from slsdist.grids.opf import Dispatch
    from slsdist.launch.api import case_scenario, make_scenario, mesh_scenario, run, solve_opf
    from slsdist.records.run import Run, load_run
    from slsdist.scenarios.files import load_scenario, save_scenario
    from slsdist.scenarios.scenario import Scenario
    from slsdist.systems.system import System

__all__ = [
    "Dispatch",
    "InfeasibleError",
    "InputError",
    "Run",
    "Scenario",
    "SlsdistError",
    "System",
    "case_scenario",
    "load_run",
    "load_scenario",
    "make_scenario",
    "mesh_scenario",
    "run",
    "save_scenario",
    "solve_opf",
]

_HOMES = {
    "errors": ("InfeasibleError", "InputError", "SlsdistError"),
    "launch.api": ("case_scenario", "make_scenario", "mesh_scenario", "run", "solve_opf"),
    "grids.opf": ("Dispatch",),
    "records.run": ("Run", "load_run"),
    "scenarios.files": ("load_scenario", "save_scenario"),
    "scenarios.scenario": ("Scenario",),
    "systems.system": ("System",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("slsdist")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"slsdist.{module}"), name)
    raise AttributeError(f"module 'slsdist' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
