"""Scenario files. docs/files.md describes the format."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import orjson
import scipy.sparse as sp
from pydantic import Field

from slsdist.arrays import Floats, Sparse, as_sparse, as_vector
from slsdist.errors import InputError
from slsdist.grids.swing import ANGLES, SwingGrid, state_from_angles
from slsdist.io.documents import Document, Flag, NotNegative, Number, Positive, Table, Whole, read_json
from slsdist.io.files import write_atomically
from slsdist.io.limits import MAX_STEPS, check_size
from slsdist.machines.study import Study
from slsdist.scenarios.formula_tables import FormulasTable, NonlinearTable, plain_constraint, plain_formulas
from slsdist.scenarios.scenario import Scenario, with_attributes
from slsdist.settings.recipe import ConstraintsTable, CostTable, Outage, from_plain, to_plain
from slsdist.systems.specification import Constraints, Cost
from slsdist.systems.system import System, at_operating_point, nonlinear_system, own_outputs, sensors_from

ENTRIES_AT_ONCE = 2**16
FORMAT = 3


class _Sensors(Table):
    """A System's arguments for its sensors."""

    c: Any
    sizes: list[Whole]
    noise: list[NotNegative]
    process_noise: list[NotNegative] | None = None
    d: Any = None


class _Common(Table):
    """The keys of every scenario file."""

    format: Whole = FORMAT
    steps: Annotated[Whole, Field(ge=1, le=MAX_STEPS)]
    disturbances: list[tuple[Whole, Whole, Number]] = []
    initial_state: list[Number] | None = None
    bus_ids: list[Whole] | None = None
    bus_names: list[str] | None = None
    cost: CostTable = CostTable()
    constraints: ConstraintsTable = ConstraintsTable()
    notes: list[str] = []
    initial_input: list[Number] | None = None
    forecast: Any = None
    preview: Flag = False
    outages: list[Outage] = []
    sensors: _Sensors | None = None


class _Change(Table):
    """A change of setpoint."""

    step: Whole


class _Angles(_Change):
    """On a grid."""

    angles: list[Number]


class _GridFile(_Common):
    """The file of a swing grid."""

    dt: Positive
    u_max: Positive | None
    inverse_inertia: list[NotNegative]
    lines: list[tuple[Whole, Whole, Number]]
    setpoints: list[_Angles] = []
    damping: list[NotNegative] | None = None
    actuated: list[Flag] | None = None
    positions: list[tuple[Number, Number]] | None = None
    base_angles: list[Number] | None = None


class _State(_Change):
    """On any other plant."""

    state: list[Number | None]


class _Output(_Change):
    """Of the outputs."""

    output: list[Number | None]


class _Plant(Table):
    """The arguments of a System."""

    a: Any = None
    b: Any = None
    formulas: FormulasTable | None = None
    operating_point: list[Number] | None = None
    input_delay: Whole | list[Whole] = 0
    exact_a: Any = None
    exact_b: Any = None
    output_c: Any = None
    output_d: Any = None
    state_sizes: list[Whole]
    input_sizes: list[Whole]
    communication: list[tuple[Whole, Whole]] | None = None


class _PlantFile(_Common):
    """The file of any other plant."""

    plant: _Plant
    setpoints: list[_State] = []
    output_setpoints: list[_Output] = []
    base: list[Number] | None = None
    andes: Study | None = None
    parameters: list[list[Number]] | None = None
    residuals: FormulasTable | None = None
    nonlinear: list[NonlinearTable] = []


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """Read a scenario.

    Args:
        path: a JSON file.
    """
    if Path(path).suffix.lower() in (".m", ".mat"):
        raise InputError(f"{path} is not a JSON scenario. If it is a MATPOWER case, pass it with --case.")
    document = read_json(Path(path))
    version = document.data.get("format", FORMAT)
    if isinstance(version, int) and version > FORMAT:
        raise document.error(["format"], f"is {version}, newer than this slsdist reads. Upgrade slsdist.")
    file: _GridFile | _PlantFile
    if "plant" in document.data:
        file = document.validate(_PlantFile)
        _check_events(document, file, sum(file.plant.state_sizes), "state", "state")
    else:
        file = document.validate(_GridFile)
        _check_grid(document, file)
        _check_events(document, file, len(file.inverse_inertia), "angles", "bus")
    try:
        return _scenario(file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_grid(document: Document, file: _GridFile) -> None:
    count = len(file.inverse_inertia)
    if not count:
        raise document.error(["inverse_inertia"], "is empty. Give one number per bus.")
    for key in ("damping", "actuated", "positions", "base_angles", "bus_ids", "bus_names"):
        if (values := getattr(file, key)) is not None and len(values) != count:
            raise document.error([key], f"has {len(values)} entries. Give one for each of the {count} buses.")
    for k, (i, j, _) in enumerate(file.lines):
        if max(i, j) >= count:
            raise document.error(["lines", k], f"names bus {max(i, j)}. Buses count from 0 to {count - 1}.")
        if i == j:
            raise document.error(["lines", k], f"joins bus {i} to itself. Remove it or correct one end.")


def _check_events(document: Document, file: _GridFile | _PlantFile, count: int, key: str, noun: str) -> None:
    seen = set()
    for k, setpoint in enumerate(file.setpoints):
        if (given := len(getattr(setpoint, key))) != count:
            raise document.error(["setpoints", k, key], f"has {given} entries. Give {count}, one per {noun}.")
        if setpoint.step > file.steps or setpoint.step in seen:
            rule = f"Give each setpoint a step of its own, from 0 to {file.steps}."
            raise document.error(["setpoints", k, "step"], f"is {setpoint.step}. {rule}")
        seen.add(setpoint.step)
    for k, (step, index, _) in enumerate(file.disturbances):
        if step >= file.steps:
            raise document.error(["disturbances", k], f"is at step {step}. Steps count from 0 to {file.steps - 1}.")
        if index >= count:
            raise document.error(["disturbances", k], f"names {noun} {index}. They count from 0 to {count - 1}.")


def _scenario(file: _GridFile | _PlantFile) -> Scenario:
    steps, index, values = np.array(file.disturbances).reshape(-1, 3).T
    plant: System | SwingGrid
    base: Any
    study = None
    cost = Cost()
    if isinstance(file, _GridFile):
        check_size(len(file.inverse_inertia), file.steps)
        plant = _grid(file)
        n = 2 * len(plant)
        index = 2 * index + 1
        limits = Constraints(input_max=file.u_max or np.inf)
        base = file.base_angles and state_from_angles(np.array(file.base_angles))
        setpoints = {each.step: state_from_angles(np.array(each.angles)) for each in file.setpoints}
    else:
        plant = _system(file)
        n = plant.n
        limits = Constraints(nonlinear=[each.checked(n, plant.m) for each in file.nonlinear])
        cost = Cost(residuals=file.residuals and file.residuals.checked(n, plant.m))
        base = file.base
        setpoints = {each.step: np.array(each.state, dtype=float) for each in file.setpoints}
        study = file.andes
        if study and study.state_sizes.tolist() != file.plant.state_sizes:
            raise InputError("The machines under 'andes' do not fit its plant. Make the scenario again.")
    if given := file.sensors:
        system = plant if isinstance(plant, System) else plant.system()
        C, D = map(from_plain, (given.c, given.d))
        sensors = sensors_from(C, D, given.sizes, given.noise, given.process_noise, system.state_sizes, system.m)
        plant = with_attributes(plant, sensors=sensors)
    scenario = Scenario(
        plant,
        file.steps,
        initial_state=file.initial_state,
        setpoints=setpoints,
        disturbances=sp.csr_array((values, (steps.astype(int), index.astype(int))), shape=(file.steps, n)),
        cost=file.cost.applied_to(cost),
        constraints=file.constraints.applied_to(limits),
        base=base,
        notes=file.notes,
        initial_input=file.initial_input,
        forecast=from_plain(file.forecast),
        preview=file.preview,
        outages=file.outages,
        output_setpoints=None if isinstance(file, _GridFile) else _output_setpoints(file),
        parameters=None if isinstance(file, _GridFile) else file.parameters,
    )
    return with_attributes(scenario, study=study)


def _output_setpoints(file: _PlantFile) -> dict[int, Floats]:
    setpoints = {each.step: np.array(each.output, dtype=float) for each in file.output_setpoints}
    if len(setpoints) < len(file.output_setpoints):
        raise InputError("Two output_setpoints have the same step. Keep one.")
    return setpoints


def _system(file: _PlantFile) -> System:
    p = file.plant
    sizes = p.state_sizes, p.input_sizes
    options: dict[str, Any] = {
        "communication": p.communication,
        "ids": file.bus_ids,
        "names": file.bus_names,
        "input_delay": p.input_delay,
    }
    if p.output_c is not None:
        options["outputs"] = as_sparse(from_plain(p.output_c), "output_C"), from_plain(p.output_d)
    matrices = p.a, p.b, p.exact_a, p.exact_b
    if p.formulas and all(matrix is None for matrix in matrices):
        return nonlinear_system(
            p.formulas.checked(sum(p.state_sizes), sum(p.input_sizes)), sizes, p.operating_point, options
        )
    if p.formulas or p.a is None or p.b is None:
        raise InputError("The plant needs either 'A' and 'B', or 'formulas'. Give just one of the two.")
    A, B, exact_A, exact_B = map(from_plain, matrices)
    system = System(A, B, *sizes, exact=None if exact_A is None and exact_B is None else (exact_A, exact_B), **options)
    if p.operating_point is None:
        return system
    return at_operating_point(system, as_vector(p.operating_point, "operating_point", system.n, "states"))


def _grid(file: _GridFile) -> SwingGrid:
    count = len(file.inverse_inertia)
    lines = np.array(file.lines).reshape(-1, 3)
    return SwingGrid(
        dt=file.dt,
        inverse_inertia=np.array(file.inverse_inertia),
        ends=lines[:, :2].astype(np.int64),
        susceptance=lines[:, 2],
        damping=np.array(file.damping or [0.0] * count),
        actuated=np.array(file.actuated or [True] * count),
        ids=tuple(file.bus_ids) if file.bus_ids else None,
        names=tuple(file.bus_names) if file.bus_names else None,
        positions=np.array(file.positions) if file.positions else None,
    )


def save_scenario(scenario: Scenario, path: str | os.PathLike[str]) -> None:
    """Write a scenario. Loading it gives bit-identical numbers.

    Args:
        scenario: its `settings` are not saved; they belong in a configuration.
        path: the JSON file.
    """
    write_atomically(Path(path), scenario_json(scenario))


def scenario_json(scenario: Scenario) -> bytes:
    system = scenario.system
    constraints = _changed(to_plain(replace(scenario.constraints, nonlinear=())), to_plain(Constraints()))
    data: dict[str, Any] = {"format": FORMAT, "steps": scenario.steps}
    if scenario.grid:
        simple = isinstance(constraints.get("input_max"), int | float) and constraints["input_max"] > 0
        data |= {"u_max": constraints.pop("input_max") if simple else None} | _grid_data(scenario, scenario.grid)
    else:
        data |= _plant_data(scenario)
    optional = {
        "initial_state": scenario.initial_state.any() and scenario.initial_state.tolist(),
        "bus_ids": system.ids != tuple(range(len(system))) and system.ids,
        "bus_names": system.names,
        "cost": _changed(to_plain(replace(scenario.cost, residuals=None)), to_plain(Cost())),
        "residuals": (r := scenario.cost.residuals) and plain_formulas(r.formulas, r.parameters),
        "nonlinear": list(map(plain_constraint, scenario.constraints.nonlinear)),
        "parameters": to_plain(scenario.parameters),
        "constraints": constraints,
        "notes": scenario.notes,
        "initial_input": to_plain(scenario.initial_input),
        "forecast": to_plain(scenario.forecast),
        "preview": scenario.preview,
        "outages": [outage.model_dump(exclude_none=True) for outage in scenario.outages],
        "sensors": system.sensors and _changed(to_plain(vars(system.sensors)), {}),
        "output_setpoints": [{"step": t, "output": r.tolist()} for t, r in scenario.output_setpoints.items()],
        "andes": scenario.study and scenario.study.model_dump(exclude_none=True),
    }
    data |= {key: value for key, value in optional.items() if value}
    lines = b",\n ".join(orjson.dumps(key) + b": " + orjson.dumps(value) for key, value in data.items())
    return b"{" + lines + b"}\n"


def _changed(table: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value != defaults.get(key)}


def _triplets(matrix: Sparse, per_column: int = 1) -> orjson.Fragment:
    """[row, column, value] for each entry. A long run on a large grid has millions, so no list is made of them."""
    entries = matrix.tocoo()
    parts = []
    for start in range(0, entries.nnz, ENTRIES_AT_ONCE):
        at = slice(start, start + ENTRIES_AT_ONCE)
        fields = entries.row[at], entries.col[at] // per_column, entries.data[at]
        texts = [orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",") for numbers in fields]
        parts.append(b"[%s]" % b"],[".join(map(b",".join, zip(*texts, strict=True))))
    return orjson.Fragment(b"[%s]" % b",".join(parts))


def _grid_data(scenario: Scenario, grid: SwingGrid) -> dict[str, Any]:
    others = [scenario.base, *scenario.setpoints.values()]
    if scenario.disturbances[:, ANGLES].nnz or any(state[1::2].any() for state in others):
        raise InputError(
            "On a grid, disturbances act on frequencies and setpoints on angles. "
            "For anything else, pass the grid's `system` as the plant."
        )
    optional = {
        "damping": grid.damping.any() and grid.damping.tolist(),
        "actuated": not grid.actuated.all() and grid.actuated.tolist(),
        "positions": grid.positions is not None and grid.positions.tolist(),
        "base_angles": scenario.base.any() and scenario.base[ANGLES].tolist(),
    }
    return {
        "dt": grid.dt,
        "inverse_inertia": grid.inverse_inertia.tolist(),
        "lines": [(*ends, b) for ends, b in zip(grid.ends.tolist(), grid.susceptance.tolist(), strict=True)],
        "setpoints": [{"step": t, "angles": x[ANGLES].tolist()} for t, x in scenario.setpoints.items()],
        "disturbances": _triplets(scenario.disturbances, per_column=2),
    } | {key: value for key, value in optional.items() if value}


def _plant_data(scenario: Scenario) -> dict[str, Any]:
    system = scenario.system
    data = {} if system.formulas else {"A": to_plain(system.A), "B": to_plain(system.B)}
    if system.operating_point is not None:
        data["operating_point"] = to_plain(system.operating_point)
    if system.input_delay.any():
        data["input_delay"] = to_plain(system.input_delay)
    if outputs := own_outputs(system):
        data |= {"output_C": to_plain(outputs.C), "output_D": to_plain(outputs.D)}
    if system.formulas:
        data["formulas"] = plain_formulas(system.formulas, len(system.typical_parameters))
    data |= {"state_sizes": system.state_sizes.tolist(), "input_sizes": system.input_sizes.tolist()}
    data["communication"] = system.links.tolist()
    if system.exact:
        data |= {"exact_A": to_plain(system.exact[0]), "exact_B": to_plain(system.exact[1])}
    return {
        "plant": data,
        "setpoints": [{"step": t, "state": scenario.reference(t).tolist()} for t in scenario.setpoints],
        "disturbances": _triplets(scenario.disturbances),
    } | ({"base": scenario.base.tolist()} if scenario.base.any() else {})
