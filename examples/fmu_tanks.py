"""Nodes fill three tanks that an FMU simulates. Each node is a `slsdist node`, spoken to in JSON as any language can.

The model is linear and the FMU is not, so the nodes estimate the difference as a load.
It needs: pip install fmpy pythonfmu
"""

import json
import subprocess
import sys
from pathlib import Path

import fmpy
import numpy as np
from pythonfmu import FmuBuilder

import slsdist

DT, STEPS, WANTED = 2.0, 60, [1.5, 1.2, 1.8]

links = np.eye(3, k=1) + np.eye(3, k=-1)
rates = 0.04 * (links - np.diag(links.sum(axis=1))) - 0.025 * np.eye(3)
slsdist.deploy(
    slsdist.System.from_continuous(rates, np.eye(3), DT),
    "dlmpc",
    addresses={k: f"127.0.0.1:{5570 + k}" for k in range(3)},
    out="tanks",
    constraints=slsdist.Constraints(input_min=0.0, input_max=0.15),
)

folder = fmpy.extract(FmuBuilder.build_FMU(Path(__file__).parent / "models" / "tanks.py"), Path("tanks-fmu").absolute())
description = fmpy.read_model_description(folder)
numbers = {variable.name: variable.valueReference for variable in description.modelVariables}
levels, pumps = ([numbers[f"{name}{k}"] for k in range(3)] for name in ("level", "pump"))
plant = fmpy.instantiate_fmu(folder, description, "CoSimulation")
plant.setupExperiment()
plant.enterInitializationMode()
plant.exitInitializationMode()

pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
nodes = [subprocess.Popen([sys.executable, "-m", "slsdist", "node", f"tanks/bus-{k}"], **pipes) for k in range(3)]
for step in range(STEPS):
    # Each node waits for its peers, so all are asked before any answer is read.
    for node, level, wanted in zip(nodes, plant.getReal(levels), WANTED, strict=True):
        print(json.dumps({"x": level, "reference": wanted, "deadline": 60}), file=node.stdin, flush=True)
    flows = [json.loads(node.stdout.readline())["u"][0] for node in nodes]
    plant.setReal(pumps, flows)
    plant.doStep(step * DT, DT)
for node in nodes:
    node.communicate()
print("levels", *(f"{level:.3f}" for level in plant.getReal(levels)), "; pumps", *(f"{flow:.4f}" for flow in flows))
plant.terminate()
