"""Prints a digest of some closed loops that between them run all of the compiled code, and the lanes that they had."""

import hashlib
import warnings

import slsdist
from slsdist.compiled import LIBRARY

# The scenario's settings, and the controller's.
CASES = [
    ({}, {}),
    ({}, {"mpc.method": "consensus", "mpc.period": 1}),
    ({"constraints.input_rate": 2.0, "cost.input_change": 0.5, "grid.line_limit": 12.0}, {}),
    ({}, {"network.loss": 0.1, "network.delay": 0.5}),
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    digest = hashlib.sha256()
    for problem, settings in CASES:
        scenario = slsdist.mesh_scenario(3, 4, settings={"grid.u_max": 4.0, "steps": 16} | problem)
        digest.update(slsdist.run(scenario, processes=0, settings=settings).u.tobytes())
    print(digest.hexdigest(), LIBRARY.LANES)
