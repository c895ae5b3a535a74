"""Distributed control by System Level Synthesis.

The names in `__all__` are the public API; everything in the subpackages is internal. They are imported on
first use, so that a bus worker loads only what it needs.
"""

import ast
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from slsdist.control.algorithms.base import Algorithm
    from slsdist.errors import InfeasibleError, InputError, SlsdistError
    from slsdist.grids.opf import Dispatch
    from slsdist.launch.api import andes_scenario, case_scenario, make_scenario, mesh_scenario, run, solve_opf
    from slsdist.launch.controller import Controller, Plan
    from slsdist.launch.deploying import Deployment, deploy
    from slsdist.launch.node import Node, NodeStatus
    from slsdist.records.identification import Fit, fit_model
    from slsdist.records.run import Run, load_run
    from slsdist.scenarios.files import load_scenario, save_scenario
    from slsdist.scenarios.scenario import Scenario
    from slsdist.synthesis.files import load_response
    from slsdist.synthesis.finite import FiniteResponse, synthesize_finite
    from slsdist.synthesis.invariant import InvariantResponse, synthesize_invariant
    from slsdist.synthesis.localized import synthesize, synthesize_infinite
    from slsdist.synthesis.output_feedback import OutputResponse, synthesize_output_feedback
    from slsdist.synthesis.relative import Existence, local_controller_exists
    from slsdist.synthesis.responses import FirResponse, InfiniteResponse, Response
    from slsdist.synthesis.two_step import synthesize_two_step
    from slsdist.systems.constraints import LinearConstraint
    from slsdist.systems.files import load_system
    from slsdist.systems.functions import NonlinearConstraint
    from slsdist.systems.specification import Constraints, Cost
    from slsdist.systems.system import System

__all__ = [
    "Algorithm",
    "Constraints",
    "Controller",
    "Cost",
    "Deployment",
    "Dispatch",
    "Existence",
    "FiniteResponse",
    "FirResponse",
    "Fit",
    "InfeasibleError",
    "InfiniteResponse",
    "InputError",
    "InvariantResponse",
    "LinearConstraint",
    "Node",
    "NodeStatus",
    "NonlinearConstraint",
    "OutputResponse",
    "Plan",
    "Response",
    "Run",
    "Scenario",
    "SlsdistError",
    "System",
    "andes_scenario",
    "case_scenario",
    "deploy",
    "fit_model",
    "load_response",
    "load_run",
    "load_scenario",
    "load_system",
    "local_controller_exists",
    "make_scenario",
    "mesh_scenario",
    "run",
    "save_scenario",
    "solve_opf",
    "synthesize",
    "synthesize_finite",
    "synthesize_infinite",
    "synthesize_invariant",
    "synthesize_output_feedback",
    "synthesize_two_step",
]

_NEED_POSIX = ("slsdist.launch.", "slsdist.records.")


@cache
def _homes() -> dict[str, str]:
    """The module of each imported name, read from the imports above, which are not run."""
    nodes = ast.walk(ast.parse(Path(__file__).read_bytes()))
    return {alias.name: node.module or "" for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("slsdist")
    if name not in __all__:
        raise AttributeError(f"module 'slsdist' has no attribute '{name}'")
    module = _homes()[name]
    if module.startswith(_NEED_POSIX):
        import_module("slsdist.errors").require_posix()
    return getattr(import_module(module), name)


def __dir__() -> list[str]:
    return list(__all__)
