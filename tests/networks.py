"""Plants that are not the paper's, as plain arrays; and centralized MPC on them by Clarabel, apart from slsdist."""

import json
import os
from pathlib import Path

import clarabel
import numpy as np
import scipy.linalg
import scipy.sparse as sp

import slsdist

BOUNDS = ("input_min", "input_max", "state_min", "state_max")


def random_plant(seed, most=9):
    """A directed, under-actuated network with some zero weights, whose inputs saturate at first."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(4, most + 1))
    sizes = rng.integers(1, 4, count)
    owner = np.repeat(range(count), sizes)
    links = np.eye(count, k=-1) + (rng.random((count, count)) < 0.12)
    own, coupled = owner[:, None] == owner, links[np.ix_(owner, owner)] > 0
    A = rng.normal(0, 1, own.shape) * np.where(own, 1.0, rng.uniform(0.1, 0.6) * coupled)
    A = rng.choice([0.0, 1.0, 3.0]) * np.eye(len(A)) + A
    A *= rng.uniform(0.85, 1.08) / np.abs(np.linalg.eigvals(A)).max()
    actuated = (rng.random(count) < rng.uniform(0.3, 0.9)) | (np.arange(count) == 0)
    B = (rng.normal(0, 1, (len(A), count)) * (owner[:, None] == np.arange(count)))[:, actuated] * rng.uniform(0.1, 1)
    Q = 10 ** rng.uniform(-1, 1, len(A)) * ((rng.random(len(A)) < 0.65) | (np.arange(len(A)) == 0))
    plant = {"A": A, "B": B, "Q": Q, "R": 10 ** rng.uniform(-1.5, 0.5, B.shape[1]), "x0": rng.normal(size=len(A))}
    plant |= {
        "state_sizes": sizes,
        "input_sizes": actuated.astype(int),
        "horizon": int(rng.integers(6, 16)),
        "steps": 12,
    }
    return with_tight_inputs(plant, rng)


def with_tight_inputs(plant, rng):
    n, m = plant["B"].shape
    plant |= dict(
        zip(BOUNDS, (np.full(m, -np.inf), np.full(m, np.inf), np.full(n, -np.inf), np.full(n, np.inf)), strict=True)
    )
    used = np.abs(best_plan(plant, plant["x0"])).max(axis=0)
    limit = np.maximum(used, 0.1 * used.max()) * rng.uniform(0.5, 1.2, m)
    return plant | {"input_min": -limit, "input_max": limit * rng.uniform(0.7, 1.3, m)}


def in_other_units(plant, seed, spread=1e3):
    """The same problem, with each signal's unit scaled at random by up to `spread` either way."""
    x, u = (spread ** np.random.default_rng([seed, k]).uniform(-1, 1, size) for k, size in enumerate(plant["B"].shape))
    factors = {"A": np.outer(x, 1 / x), "B": np.outer(x, 1 / u), "Q": x**-2, "R": u**-2, "x0": x, "noise": x}
    factors |= dict(zip(BOUNDS, (u, u, x, x), strict=True))
    return {key: value * factors[key] if key in factors else value for key, value in plant.items()}


def scenario_of(plant, *, noisy=False):
    """With noise, the state bounds are left out."""
    return slsdist.Scenario(
        slsdist.System(plant["A"], plant["B"], plant["state_sizes"], plant["input_sizes"]),
        len(plant["noise"]) if noisy else int(plant["steps"]),
        initial_state=plant["x0"],
        disturbances=plant["noise"] if noisy else None,
        cost=slsdist.Cost(Q=plant["Q"], R=plant["R"]),
        constraints=slsdist.Constraints(**{key: plant[key] for key in BOUNDS[: 2 if noisy else 4]}),
        settings={"mpc.horizon": int(plant["horizon"])},
    )


def best_plan(plant, x0):
    """(horizon, m)"""
    (n, m), horizon = plant["B"].shape, int(plant["horizon"])
    every = sp.eye_array(horizon)
    dynamics = sp.hstack(
        [sp.kron(every, -plant["B"]), sp.eye_array(horizon * n) - sp.kron(sp.eye_array(horizon, k=-1), plant["A"])]
    )
    lower, upper = (
        np.r_[np.tile(plant[f"input_{end}"], horizon), np.tile(plant[f"state_{end}"], horizon)]
        for end in ("min", "max")
    )
    limits = np.r_[-lower, upper]
    box = sp.vstack([-sp.eye_array(len(lower)), sp.eye_array(len(lower))], format="csr")[np.isfinite(limits)]
    weights = sp.csc_matrix(sp.diags_array(2 * np.r_[np.tile(plant["R"], horizon), np.tile(plant["Q"], horizon)]))
    right = np.r_[plant["A"] @ x0, np.zeros((horizon - 1) * n), limits[np.isfinite(limits)]]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(horizon * n), clarabel.NonnegativeConeT(box.shape[0])]
    rows = sp.csc_matrix(sp.vstack([dynamics, box]))
    solution = clarabel.DefaultSolver(weights, np.zeros(len(lower)), rows, right, cones, settings).solve()
    assert "Solved" in str(solution.status), solution.status
    return np.array(solution.x[: horizon * m]).reshape(horizon, m)


def mpc_cost(plant, *, noisy=False):
    """Of the closed loop under centralized MPC."""
    x, cost = plant["x0"], 0.0
    for w in plant["noise"] if noisy else np.zeros((int(plant["steps"]), 1)):
        u = best_plan(plant, x)[0]
        cost += plant["Q"] @ x**2 + plant["R"] @ u**2
        x = plant["A"] @ x + plant["B"] @ u + w
    return cost + plant["Q"] @ x**2


def physical_plant(seed):
    """Springs, heat or tanks in series, on a ring or a line, with part of it actuated, and noise of 1% of x(0)."""
    rng = np.random.default_rng(seed)
    count, kind = int(rng.integers(5, 13)), seed % 3
    links = np.diag(rng.uniform(0.3, 2, count - 1), k=-1)
    links[0, -1] = rng.choice([0.0, 1.0]) * (kind != 2)
    laplacian = np.diag((links + links.T).sum(axis=1)) - links - links.T
    each = np.diag(rng.uniform(0.5, 2, count))
    if kind == 0:  # position and speed; a force
        rate, push, Q = (
            np.kron(np.eye(count), [[0, 1], [0, -0.1]]) - np.kron(each @ laplacian, [[0, 0], [1, 0]]),
            [[0], [1]],
            [1, rng.choice([0, 0.3])],
        )
    elif kind == 1:  # air and wall temperature; a heater
        rate, push, Q = (
            np.kron(each, [[-0.6, 0.5], [0.05, -0.06]]) - np.kron(laplacian, [[0.3, 0], [0, 0]]),
            [[0.5], [0]],
            [1, 0],
        )
    else:  # level and a pump's lag; a pump
        rate, push, Q = (
            np.kron(links - np.diag(links.sum(axis=0) + 0.02), [[0.3, 0], [0, 0]]) + np.kron(each, [[0, 0.5], [0, -2]]),
            [[0], [1]],
            [1, 0],
        )
    actuated = (rng.random(count) < rng.choice([0.4, 0.7, 1.0])) | (np.arange(count) == 0)
    dt, near = rng.choice([0.1, 0.25]), np.kron(np.eye(count) + links + links.T, np.ones((2, 2))) > 0
    A, B = scipy.linalg.expm(dt * rate) * near, dt * np.kron(np.eye(count), push)[:, actuated]
    plant = {
        "A": A,
        "B": B,
        "Q": np.tile(Q, count) * 1.0,
        "R": np.full(B.shape[1], 10 ** rng.uniform(-2, 0)),
        "x0": rng.normal(size=2 * count),
    }
    plant |= {
        "state_sizes": np.full(count, 2),
        "input_sizes": actuated.astype(int),
        "horizon": int(rng.integers(12, 21)),
        "steps": 15,
    }
    return with_tight_inputs(plant | {"noise": rng.normal(0, 0.01, (60, 2 * count))}, rng)


def with_tight_states(plant, seed):
    """Hard bounds on the states that the unbounded closed loop overshoots in, at most a third of them."""
    rng, x, path = np.random.default_rng(seed), plant["x0"], []
    for u in best_plan(plant, x):
        path.append(x := plant["A"] @ x + plant["B"] @ u)
    first, most = np.abs(path[:2]).max(axis=0), np.abs(path).max(axis=0)
    limit = np.where((most > 1.2 * first) & (rng.random(len(x)) < 0.33), 0.1 * first + 0.9 * most, np.inf)
    return plant | {"state_min": -limit, "state_max": limit}


STORED = Path(__file__).parent / "data" / "plants"
ANSWERS = json.loads((STORED / "expected.json").read_text())
# machines48 derives from a case of ANDES's, which has its own terms, so it is not part of this repository.
FOLDERS = (STORED, Path(os.environ.get("SLSDIST_PLANTS", STORED.parents[3] / "shared" / "plants")))


def stored_plant(name):
    """One of the plants in ANSWERS, or None if its file is not to be had."""
    paths = [path for folder in FOLDERS if (path := folder / f"{name}.npz").exists()]
    return dict(np.load(paths[0])) if paths else None
