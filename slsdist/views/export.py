"""A run as a CSV table or a MATLAB file."""

import codecs
import csv
import math
import re
from pathlib import Path

import numpy as np
import scipy.io

from slsdist.arrays import Floats
from slsdist.errors import InputError, listing
from slsdist.io.files import replacing
from slsdist.machines.measures import angles_in_degrees, centres, island_frequencies, islands_of
from slsdist.records.run import Run, setpoints_of
from slsdist.systems.machine_layout import FREQUENCY, MECHANICAL
from slsdist.views.signals import input_names, signals, state_names

_TIME = "time (s)"
_VARIABLES = {
    "angle from centre (degrees)": "angle_degrees",
    "island frequency (Hz)": "island_hz",
    "output (MW)": "output_mw",
}


MAX_MAT_BYTES = 2**31  # of one variable; the format's own limit


def spreadsheet_text(text: str) -> str:
    """The text, with an apostrophe wherever a spreadsheet could take it for the start of a formula."""
    return re.sub(r"(^|[;\t\r\n])(?=\s*[=+\-@])", r"\1'", text)


def _cell(value: float) -> float | str:
    return "" if math.isnan(value) else float(value)


def export_csv(run: Run, path: Path) -> None:
    """One row per step and bus, written a few steps at a time."""
    scenario = run.scenario
    system = run.scenario.system
    states = state_names(scenario)
    inputs = input_names(scenario)
    header = ["step", "bus", "name", *states, *inputs]
    header += [f"{kind}_{state}" for kind in ("setpoint", "plan", "disturbance") for state in states]
    added = _machine_columns(run)
    header += added
    names = [spreadsheet_text(name) for name in system.names or [""] * len(system)]
    x_at = system.state_offsets.tolist()
    u_at = system.input_offsets.tolist()
    stride = max(1, 100_000 // system.n)

    def cells(row: list[float], at: list[int], k: int, width: int) -> list[float | str]:
        own = row[at[k] : at[k + 1]]
        return [*map(_cell, own), *[""] * (width - len(own))]

    with replacing(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file))
        writer.writerow(header)
        for start in range(0, len(run.x), stride):
            steps = range(start, min(start + stride, len(run.x)))
            part = signals(run, steps)
            rows = (array.tolist() for array in (part.x, part.u, part.setpoint, part.plan, part.disturbance))
            for step, x, u, *others in zip(steps, *rows, strict=True):
                for k, (bus, name) in enumerate(zip(system.ids, names, strict=True)):
                    rest = [cell for other in others for cell in cells(other, x_at, k, len(states))]
                    rest += (_cell(values[step, k]) for values in added.values())
                    own = cells(x, x_at, k, len(states)) + cells(u, u_at, k, len(inputs))
                    writer.writerow([step, bus, name, *own, *rest])


def export_network_csv(run: Run, path: Path) -> None:
    """One row per step, with a column for each island, tie and bus."""
    columns = _network_columns(run)
    with replacing(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file))
        writer.writerow(["step", *map(spreadsheet_text, columns)])
        writer.writerows([step, *map(_cell, row)] for step, row in enumerate(zip(*columns.values(), strict=True)))


def export_mat(run: Run, path: Path) -> None:
    if run.x.nbytes >= MAX_MAT_BYTES:
        raise InputError("This run is too large for a .mat file. Export it as CSV, or read trajectory.npz.")
    scenario = run.scenario
    system = run.scenario.system
    whole = signals(run, range(len(run.x)))
    variables = {
        "x": run.x,
        "u": run.u,
        "setpoint": whole.setpoint,
        "plan": whole.plan[:-1],
        "w": whole.disturbance[:-1],
        **dict(zip("AB", system.exact or (system.A, system.B), strict=True)),
        "state_sizes": system.state_sizes.astype(float),
        "input_sizes": system.input_sizes.astype(float),
        "bus_ids": np.array(system.ids, dtype=float),
        "bus_names": np.array(system.names or [""] * len(system), dtype=object),
        "cost": run.cost,
        "status": run.status,
        "controller": run.summary["controller"],
    }
    if columns := _machine_columns(run):
        variables |= {variable: columns[column] for column, variable in _VARIABLES.items()}
        variables["time"] = columns[_TIME][:, :1]
    if network := run.network:
        variables |= {"voltage": network.voltage, "voltage_buses": network.buses.astype(object)}
        variables |= {"tie_flow": network.tie_flow, "tie_areas": network.ties.astype(object)}
    with replacing(path) as file:
        scipy.io.savemat(file, variables | ({"dt": scenario.dt} if scenario.dt else {}), do_compression=True)


def _machine_columns(run: Run) -> dict[str, Floats]:
    """What real machines have beside states and inputs. Each is (k + 1, N), and no deviation but the value itself."""
    if (study := run.scenario.study) is None:
        return {}
    base = run.scenario.base
    steps = range(len(run.x))
    islands = islands_of(study, len(steps), run.network)
    columns = {
        _TIME: np.outer(steps, np.full(len(study.inertia), study.dt)),
        "angle from centre (degrees)": angles_in_degrees(study, run.x, base, islands),
        "island frequency (Hz)": study.hz + centres(study, np.asarray(run.x[:, study.states(FREQUENCY)]), islands),
        "output (MW)": (base + setpoints_of(run, steps) + run.x)[:, study.states(MECHANICAL)],
    }
    if run.network:
        columns["voltage (pu)"] = run.network.voltage[:, run.network.machine_buses]
    return columns


def _network_columns(run: Run) -> dict[str, Floats]:
    """Each is (k + 1,)."""
    study = run.scenario.study
    network = run.network
    if study is None or network is None:
        raise InputError(
            "This run has no record of a network. Only one on real machines has; if it is from an earlier release, "
            "run its config.toml again."
        )
    columns = {_TIME: study.dt * np.arange(len(run.x), dtype=np.float64)}
    for members, hz in island_frequencies(study, run.x, islands_of(study, len(run.x), network)):
        columns[f"frequency of machines {listing(members + 1, 4)} (Hz)"] = hz
    for (first, second), flow in zip(network.ties, network.tie_flow.T, strict=True):
        columns[f"flow from area {first} to {second} (MW)"] = flow
    columns["largest line loading (%)"] = network.loading
    return columns | {f"voltage at bus {bus} (pu)": v for bus, v in zip(network.buses, network.voltage.T, strict=True)}
