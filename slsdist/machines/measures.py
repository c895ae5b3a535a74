"""What a power engineer asks of a study: its curves over time, and its nadir, RoCoF, settling, damping and energy."""

from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.errors import listing
from slsdist.machines.network import TRIPPED, NetworkRecord
from slsdist.machines.study import Study
from slsdist.systems.machine_layout import ANGLE, FREQUENCY, MECHANICAL

MAX_TIES = 6  # in an overview: those whose flows move most

Panels = dict[str, dict[str, Floats]]  # by the name of an axis, and then by that of a curve, which may be empty

ROCOF_SECONDS = 0.5
SETTLED_HZ = 0.002  # from the last value
SETTLED_SECONDS = 1.0  # for which it must stay so near
SWINGS_HZ = (0.1, 2.5)
LEAST_SWING_HZ = 1e-6
BAND_TOLERATED = 1.05
RESTORED_HZ = 0.001
RESTORED_PERCENT = 1.0

# The heading and unit of the measures that fit in a table.
HEADINGS = {
    "nadir_hz": ("nadir", "Hz"),
    "rocof_hz_per_s": ("RoCoF", "Hz/s"),
    "settling_seconds": ("settling", "s"),
    "damping_percent": ("damping", "%"),
    "discharged_mwh": ("discharged", "MWh"),
    "final_hz": ("at the end", "Hz"),
    "dispatch_error_percent": ("off dispatch", "%"),
}


def islands_of(study: Study, rows: int, network: NetworkRecord | None) -> Ints:
    """(rows, N), as in a NetworkRecord. A run that has none is taken to have stayed in one piece."""
    return np.zeros((rows, len(study.inertia)), np.int64) if network is None else network.island.astype(np.int64)


def centres(study: Study, values: Floats, islands: Ints) -> Floats:
    """(rows, N): the mean by inertia of some values over each machine's island; NaN once the machine has tripped."""
    result = np.full(values.shape, np.nan)
    weights = study.weights + 1e-12  # an infinite bus has none, and may be alone
    patterns, pattern_of_row = np.unique(islands, axis=0, return_inverse=True)
    for k, pattern in enumerate(patterns):
        rows = pattern_of_row.ravel() == k
        for island in np.unique(pattern[pattern != TRIPPED]):
            members = pattern == island
            mean = values[np.ix_(rows, members)] @ (weights[members] / weights[members].sum())
            result[np.ix_(rows, members)] = mean[:, None]
    return result


def island_members(islands: Ints) -> list[Ints]:
    """The groups of machines that were never apart. One that trips counts with the island that it was in."""
    count = islands.shape[1]
    group = np.zeros(count, dtype=np.int64)
    survivors = islands[-1] != TRIPPED
    for pattern in np.unique(islands, axis=0):
        group[survivors] = np.unique((group * count + pattern)[survivors], return_inverse=True)[1]
    for k in np.flatnonzero(~survivors):
        last = islands[islands[:, k] != TRIPPED][-1]
        mates = survivors & (last == last[k])
        group[k] = group[mates.argmax()] if mates.any() else count + k
    return sorted((np.flatnonzero(group == each) for each in np.unique(group)), key=lambda members: members[0])


def island_frequencies(study: Study, x: Floats, islands: Ints) -> list[tuple[Ints, Floats]]:
    """For each of `island_members`, its machines and the frequency in Hz of the centre of inertia of their island."""
    each = study.hz + centres(study, np.asarray(x[:, study.states(FREQUENCY)]), islands)
    longest_running = (islands != TRIPPED).sum(axis=0)
    return [(members, each[:, members[longest_running[members].argmax()]]) for members in island_members(islands)]


def angles_in_degrees(study: Study, x: Floats, base: Floats, islands: Ints) -> Floats:
    """(rows, N): each rotor's angle from the centre of inertia of its island."""
    angles = (x + base)[:, study.states(ANGLE)]
    return np.degrees(angles - centres(study, angles, islands))


def overview(study: Study, x: Floats, u: Floats, base: Floats, network: NetworkRecord | None) -> Panels:
    """The curves of the whole system, each with a value for every state."""
    layout = study.layout
    islands = islands_of(study, len(x), network)
    frequencies = island_frequencies(study, x, islands)
    angles = angles_in_degrees(study, x, base, islands)
    deviations = np.asarray(x[:, study.states(FREQUENCY)])
    swings = deviations - centres(study, deviations, islands)
    panels: Panels = {
        "frequency (Hz)": {
            f"machines {listing(members + 1, 4)}" if len(frequencies) > 1 else "": hz for members, hz in frequencies
        },
        "widest swing (mHz)": {"": 1e3 * (np.nanmax(swings, axis=1) - np.nanmin(swings, axis=1))},
        "angle from centre (degrees)": _extremes(angles, "leading", "lagging"),
    }
    if study.storage:
        panels["storage (MW)"] = {"": np.append(u[:, layout.storage_inputs].sum(axis=1), np.nan)}
        panels["energy used (MWh)"] = {"": -x[:, layout.energy_states].sum(axis=1)}
    if network is None:
        return panels
    running = islands != TRIPPED
    panels["turbines, change (MW)"] = {"": ((x[:, study.states(MECHANICAL)] + network.dispatch) * running).sum(axis=1)}
    if len(network.ties):
        changes = network.tie_flow - network.tie_flow[0]
        shown = np.sort(np.argsort(-np.nanmax(np.abs(changes), axis=0), kind="stable")[:MAX_TIES])
        panels["tie flow, change (MW)"] = {"area {} to {}".format(*network.ties[k]): changes[:, k] for k in shown}
    panels["voltage (pu)"] = _extremes(network.voltage.astype(np.float64), "highest", "lowest")
    if np.isfinite(network.loading).any():
        panels["line loading (%)"] = {"": network.loading}
    return panels


def _extremes(values: Floats, most: str, least: str) -> dict[str, Floats]:
    return {most: np.fmax.reduce(values, axis=1), least: np.fmin.reduce(values, axis=1)}


def shown(key: str, value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}" if key.endswith("_hz") else f"{round(value, 9):.3g}"


def in_words(found: dict[str, Any]) -> list[tuple[str, str]]:
    """A label and a line of text for each group of measures. A summary of an earlier release lacks some."""
    text = {key: shown(key, value) for key, value in found.items() if key != "islands"}
    settling = "not within the run" if found["settling_seconds"] is None else f"{text['settling_seconds']} s"
    swings = "too few or too small to measure"
    if found["swing_hz"] is not None:
        swings = f"the largest is at {found['swing_hz']:.2f} Hz, with {text['damping_percent']}% damping"
    frequency = "nadir {nadir_hz:.4f} Hz, peak {peak_hz:.4f} Hz, at the end {final_hz:.4f} Hz"
    lines = [("frequency", frequency.format(**found))]
    if len(islands := found.get("islands", ())) > 1:
        lines = [("island", f"machines {listing(each['machines'])}: {frequency.format(**each)}") for each in islands]
    lines += [
        ("RoCoF", f"{text['rocof_hz_per_s']} Hz/s"),
        ("settling", settling),
        ("swings", swings),
        ("storage", "up to {largest_mw} MW; {discharged_mwh} MWh out and {charged_mwh} MWh in".format(**text)),
    ]
    if "lowest_voltage_pu" in found:
        lines.append(("voltage", "from {lowest_voltage_pu:.3f} to {highest_voltage_pu:.3f} pu".format(**found)))
    if found.get("largest_loading_percent") is not None:
        lines.append(("lines", f"up to {found['largest_loading_percent']:.1f}% of a rating"))
    if "dispatch_error_mw" in found:
        machines = "every machine ends within {dispatch_error_mw} MW and {dispatch_error_percent}% of it"
        areas = "every area's export within {interchange_error_mw} MW"
        lines.append(("dispatch", f"{machines}, and {areas}".format(**text)))
    return lines


def measures(study: Study, x: Floats, u: Floats, network: NetworkRecord | None) -> dict[str, Any]:
    """Of several islands, the worst counts. None stands for a run that has not settled, or has no swing to measure."""
    islands = islands_of(study, len(x), network)
    by_island = [
        {"machines": (members + 1).tolist(), **_frequency_measures(hz[~np.isnan(hz)], study.dt)}
        for members, hz in island_frequencies(study, x, islands)
    ]
    machines = np.asarray(x[:, study.states(FREQUENCY)])
    dt = study.dt
    moved = np.flatnonzero(np.abs(machines).max(axis=1) > LEAST_SWING_HZ)
    began = min((event.time for event in study.events), default=(moved[0] - 1) * dt if len(moved) else 0.0)
    unsettled = np.flatnonzero(np.abs(machines - machines[-1]).max(axis=1) > SETTLED_HZ)
    settled = (unsettled[-1] + 1) * dt if len(unsettled) else began
    ended = max((event.time + (event.duration or 0.0) for event in study.events), default=began)
    swings = np.nan_to_num(machines - centres(study, machines, islands))
    swing = dominant_swing(swings[int(ended / dt) + 2 :] * np.sqrt(study.weights), dt)
    power = np.asarray(u[:, study.layout.storage_inputs])
    found = {
        "nadir_hz": min(each["nadir_hz"] for each in by_island),
        "peak_hz": max(each["peak_hz"] for each in by_island),
        "final_hz": max((each["final_hz"] for each in by_island), key=lambda hz: abs(hz - study.hz)),
        "lowest_machine_hz": float(study.hz + machines.min()),
        "highest_machine_hz": float(study.hz + machines.max()),
        "rocof_hz_per_s": max(each["rocof_hz_per_s"] for each in by_island),
        "settling_seconds": max(0.0, float(settled - began)) if settled <= len(u) * dt - SETTLED_SECONDS else None,
        "swing_hz": swing and swing[0],
        "damping_percent": swing and 100 * swing[1],
        "largest_mw": float(np.abs(power.sum(axis=1)).max(initial=0.0)),
        "discharged_mwh": float(np.maximum(power, 0.0).sum() * dt / 3600),
        "charged_mwh": float(np.maximum(-power, 0.0).sum() * dt / 3600),
        "islands": by_island,
    }
    if network is not None:
        found["lowest_voltage_pu"] = float(np.nanmin(network.voltage))
        found["highest_voltage_pu"] = float(np.nanmax(network.voltage))
        found["largest_loading_percent"] = float(np.nanmax(network.loading)) if network.loading[0] >= 0 else None
    return found


def _frequency_measures(hz: Floats, dt: float) -> dict[str, Any]:
    window = min(max(1, round(ROCOF_SECONDS / dt)), len(hz) - 1)
    return {
        "nadir_hz": float(hz.min()),
        "peak_hz": float(hz.max()),
        "final_hz": float(hz[-1]),
        "rocof_hz_per_s": float(np.abs(hz[window:] - hz[:-window]).max() / (window * dt)) if window else 0.0,
    }


def shortfalls(study: Study, found: dict[str, Any], *, restores: bool) -> list[str]:
    """Warnings for a whole run with those measures. `restores` says that its controller should meet the dispatch."""
    warnings = []
    furthest = max(study.hz - found["lowest_machine_hz"], found["highest_machine_hz"] - study.hz)
    if study.band is not None and furthest > BAND_TOLERATED * study.band:
        warnings.append(
            f"A machine's frequency left the band of {1e3 * study.band:.4g} mHz, and was {1e3 * furthest:.4g} mHz from "
            "nominal. The band is soft: holding it may take more storage, or faster ramps."
        )
    off = abs(found["final_hz"] - study.hz)
    if restores and (off > RESTORED_HZ or found.get("dispatch_error_percent", 0.0) > RESTORED_PERCENT):
        warnings.append(
            f"The run ends {1e3 * off:.3g} mHz from the nominal frequency, with a machine "
            f"{found.get('dispatch_error_percent', 0.0):.3g}% from its dispatch. Raise andes.seconds or andes.ramp."
        )
    return warnings


def dominant_swing(signals: Floats, dt: float) -> tuple[float, float] | None:
    """The frequency and damping ratio of the mode with the most energy in (steps, k) signals, by a matrix pencil."""
    signals = signals[: round(20 / dt)]
    if len(signals) * dt < 2 or np.abs(signals).max() < LEAST_SWING_HZ:
        return None
    left, strengths, _ = np.linalg.svd(signals, full_matrices=False)
    signals = (left * strengths)[:, :6]
    windows = np.lib.stride_tricks.sliding_window_view(signals, len(signals) // 2, axis=0)
    _, strengths, shapes = np.linalg.svd(windows.reshape(-1, windows.shape[2]), full_matrices=False)
    shapes = shapes[: min(16, np.count_nonzero(strengths > 0.01 * strengths[0]))].T
    poles = np.linalg.eigvals(np.linalg.lstsq(shapes[:-1], shapes[1:], rcond=None)[0]).astype(complex)
    powers = poles ** np.arange(len(signals))[:, None]
    amplitudes = np.linalg.lstsq(powers / np.linalg.norm(powers, axis=0), signals, rcond=None)[0]
    rates = np.log(poles + 1e-300) / dt
    hz = rates.imag / (2 * np.pi)
    energy = np.linalg.norm(amplitudes, axis=1) * ((SWINGS_HZ[0] < hz) & (hz < SWINGS_HZ[1]))
    return (float(hz[k]), float(-rates[k].real / abs(rates[k]))) if energy[k := energy.argmax()] else None


def angle_spread(angles: Floats, weights: Floats, islands: Ints) -> tuple[float, int]:
    """The widest that two machines of one island have swung apart, and the one furthest from its island's mean."""
    widest = (0.0, 0)
    for island in np.unique(islands[weights > 0]):
        members = np.flatnonzero((islands == island) & (weights > 0))
        away = np.abs(angles[members] - np.average(angles[members], weights=weights[members]))
        widest = max(widest, (float(np.ptp(angles[members])), int(members[away.argmax()])))
    return widest
