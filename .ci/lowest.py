"""Prints pip constraints that hold each of the project's dependencies at the lowest version that it allows."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["convex"] + extras["casadi"]:
    name, lowest = requirement.split(">=")
    print(f"{name}=={lowest}")
