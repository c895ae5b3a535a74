"""A closed-loop scenario on a real grid. A case file has no dynamics, so those are synthesized or supplied."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from slsdist.arrays import Floats, or_else, peak
from slsdist.errors import InfeasibleError, InputError
from slsdist.grids.case import Case
from slsdist.grids.mesh import MAX_INVERSE_INERTIA, U_MAX
from slsdist.grids.opf import dc_opf
from slsdist.grids.swing import ANGLES, SwingGrid, laplacian, state_from_angles
from slsdist.grids.tables import read_bus_table, read_loads
from slsdist.io.limits import check_size
from slsdist.scenarios.scenario import Scenario
from slsdist.scenarios.signals import change_steps, frequency_noise, staged
from slsdist.settings.config import Config
from slsdist.systems.constraints import LinearConstraint
from slsdist.systems.specification import Constraints

MIN_REACTANCE = 1e-6
LIMIT_FRACTION = 0.6  # the input limit, over the largest input that an unconstrained plan would use
HORIZON = 20  # of that plan
SETTLING_STEPS = 30


def bus_parameters(grid: SwingGrid, config: Config) -> tuple[SwingGrid, Floats, int]:
    """The grid with the user's values; the input limits, NaN where none is given; and how many inertias were."""
    file = config.grid.buses
    table = read_bus_table(Path(file) if file else None, grid.ids or range(len(grid)))
    names = tuple(own or old for own, old in zip(table.names, grid.names or [""] * len(grid), strict=True))
    changed = dataclasses.replace(
        grid,
        inverse_inertia=or_else(1 / table.inertia, grid.inverse_inertia),
        damping=or_else(table.damping, grid.damping),
        actuated=table.actuated != 0,
        names=names if any(names) else None,
    )
    return changed, or_else(table.input_limit, config.grid.u_max or np.nan), int(np.isfinite(table.inertia).sum())


def line_limits(grid: SwingGrid, config: Config) -> Floats:
    """(L, 2): the least and greatest flow on each line, as susceptance times angle difference."""
    limit = config.grid.line_limit or np.inf
    return np.full((len(grid.ends), 2), [-limit, limit])


def grid_constraints(grid: SwingGrid, config: Config, inputs: Floats, default: float, flows: Floats) -> Constraints:
    """`inputs` has the input limits, with NaN for the default. `flows` is as `line_limits` gives it."""
    limits = or_else(inputs, default)
    ids = grid.ids or range(len(grid))
    lines = [
        LinearConstraint(
            states={ids[i]: [b, 0.0], ids[j]: [-b, 0.0]},
            lower=low,
            upper=high,
            penalty=config.grid.line_penalty,
            absolute=True,
        )
        for (i, j), b, (low, high) in zip(grid.ends.tolist(), grid.susceptance.tolist(), flows.tolist(), strict=True)
        if high < np.inf
    ]
    if config.grid.line_penalty is not None and not lines:
        raise InputError(
            "grid.line_penalty has no effect with no line limit. Set grid.line_limit or grid.line_ratings."
        )
    return Constraints(input_max=float(limits[0]) if (limits == limits[0]).all() else limits, linear=lines)


def scenario_on_case(case: Case, config: Config) -> Scenario:
    for_grid, for_loads, for_noise = np.random.default_rng(config.seed).spawn(3)
    notes = list(case.notes)
    grid, limits, inertias = bus_parameters(_swing_grid(case, config, for_grid, notes), config)
    base = dc_opf(case).angles
    steps = config.steps
    if config.setpoints.loads is None:
        check_size(len(grid), steps)
        times = change_steps(config.setpoints, steps)
        angles = {step: _after_random_change(case, config.setpoints.load_change, for_loads, notes) for step in times}
    else:
        angles, steps = _after_given_changes(case, Path(config.setpoints.loads), config)
    targets = {step: state_from_angles(new - base) for step, new in angles.items()}
    setpoints = staged(targets, config.setpoints.max_step, config.plan_period, steps)
    limit = _natural_limit(grid, setpoints)

    synthesized = [] if inertias == len(grid) else [f"the inertia of {len(grid) - inertias} buses"]
    if missing := np.count_nonzero(np.isnan(limits)):
        synthesized.append(f"the input limit of {missing} buses ({limit:.3g})")
    if config.setpoints.loads is None and angles:
        synthesized.append(f"the load changes (up to {config.setpoints.load_change:.0%})")
    synthesized += ["the noise"] if config.noise.scale else []
    notes.append("The dynamics are the paper's simplified swing model, not a model of the real machines.")
    notes += [f"Synthesized, not from the case: {', '.join(synthesized)}."] if synthesized else []
    return Scenario(
        grid,
        steps,
        setpoints=setpoints,
        disturbances=frequency_noise(config.noise, len(grid), steps, limit / U_MAX, for_noise),
        constraints=grid_constraints(grid, config, limits, limit, _flow_limits(case, grid, config)),
        base=state_from_angles(base),
        notes=list(dict.fromkeys(notes)),
    )


def _swing_grid(case: Case, config: Config, rng: np.random.Generator, notes: list[str]) -> SwingGrid:
    count = len(case.ids)
    real = case.branches.ends[:, 0] != case.branches.ends[:, 1]
    ends = case.branches.ends[real]
    reactance = case.branches.reactance[real]
    if tiny := np.count_nonzero(small := np.abs(reactance) < MIN_REACTANCE):
        notes.append(f"In the dynamics, {tiny} lines have their reactance raised to {MIN_REACTANCE:g} per unit.")
    susceptance = 1 / np.where(small, MIN_REACTANCE, reactance)
    # The paper's 1/m with real susceptances would give a spectral radius in the tens. Scaling it by each
    # bus's total susceptance keeps the radius near the paper's 1.5.
    total = np.bincount(ends.ravel(), np.repeat(np.abs(susceptance), 2), count)
    return SwingGrid(
        dt=config.grid.dt,
        inverse_inertia=rng.uniform(0.0, MAX_INVERSE_INERTIA, count) * 2 / np.where(total > 0, total, 2.0),
        ends=ends,
        susceptance=susceptance,
        damping=np.full(count, config.grid.damping),
        actuated=np.ones(count, dtype=bool),
        ids=tuple(case.ids.tolist()),
        names=case.names,
    )


def _flow_limits(case: Case, grid: SwingGrid, config: Config) -> Floats:
    """The line limits in MW, turned into the per-unit flow that the angles alone would give."""
    lines = case.branches
    limits = line_limits(grid, config)
    real = lines.ends[:, 0] != lines.ends[:, 1]
    if config.grid.line_ratings:
        limits = np.clip(limits, -lines.rating[real, None], lines.rating[real, None])
    result: Floats = limits / case.base_mva + (grid.susceptance * lines.shift[real])[:, None]
    return result


def _after_random_change(case: Case, size: float, rng: np.random.Generator, notes: list[str]) -> Floats:
    """The OPF's angles after each load has moved by up to `size` of its value in the case."""
    change = rng.uniform(-size, size, len(case.ids)) * case.load
    # A case may sit at its limits. Then try a smaller change, and at last only the loads that fall.
    for attempt in (change, change / 2, change / 4, np.minimum(change, 0) / 4, change / 16):
        try:
            return dc_opf(case, case.load + attempt).angles
        except InfeasibleError:
            notes.append("A random load change was made smaller, because the grid could not serve it.")
    raise InfeasibleError(
        f"{case.name} is so close to its limits that no random load change is feasible. "
        "Give your own loads with setpoints.loads."
    )


def _after_given_changes(case: Case, path: Path, config: Config) -> tuple[dict[int, Floats], int]:
    loads = read_loads(path, case.ids.tolist(), case.load)
    steps = config.steps
    if "steps" not in config.model_fields_set:
        steps = max(steps, max(loads, default=0) + SETTLING_STEPS)
    elif max(loads, default=0) >= steps:
        warnings.warn(f"{path} goes on to step {max(loads)}, but the run has only {steps} steps.", stacklevel=2)
    check_size(len(case.ids), steps)
    angles = {}
    for step in (step for step in loads if step < steps):
        try:
            angles[step] = dc_opf(case, loads[step]).angles
        except InfeasibleError as error:
            raise InfeasibleError(f"{path}, step {step}: {error}") from None
    return angles, steps


def _natural_limit(grid: SwingGrid, setpoints: Mapping[int, Floats]) -> float:
    """An input limit that the hardest setpoint step runs into, but which still holds it.

    It goes by the largest input of an unconstrained plan, if every bus were actuated. The angles then determine the
    frequencies and inputs, so the plan is a least-squares problem in them.
    """
    path = np.array([np.zeros(len(grid)), *(state[ANGLES] for state in setpoints.values())])
    jumps = [jump for jump in np.diff(path, axis=0) if peak(jump) > 1e-7]
    if not jumps:
        return U_MAX * 0.1 / np.pi  # the paper's limit, scaled to a step of 0.1 radians
    count = len(grid)
    gain = grid.dt * grid.inverse_inertia
    now, after, later = (sp.eye_array(HORIZON, HORIZON + 2, k=k) for k in range(3))
    same = sp.eye_array(count)
    speed = (after - now) / grid.dt
    inputs = (
        sp.kron((later - 2 * after + now) / grid.dt, same, format="csr")
        + sp.kron(now, sp.diags_array(gain) @ laplacian(grid.ends, grid.susceptance, count), format="csr")
        + sp.kron(speed, sp.diags_array(gain * grid.damping), format="csr")
    )
    terms = sp.vstack([inputs, sp.kron(after, same, "csr"), sp.kron((later - after) / grid.dt, same, "csr")], "csc")
    largest = 0.0
    for jump in jumps:
        known = terms[:, : 2 * count] @ np.tile(jump, 2)  # the first two angles, as the frequency starts at zero
        free = lsqr(terms[:, 2 * count :], -known, atol=1e-7, btol=1e-7, iter_lim=2_000)[0]
        largest = max(largest, peak(inputs @ np.concatenate([jump, jump, free])))
    return float(f"{LIMIT_FRACTION * largest:.3g}")
