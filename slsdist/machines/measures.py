"""What a power engineer asks of a trajectory: the nadir, the rate of change, settling, damping and energy."""

from typing import Any

import numpy as np

from slsdist.arrays import Floats, Ints
from slsdist.machines.study import FREQUENCY, Study

ROCOF_SECONDS = 0.5
SETTLED_HZ = 0.002  # from the last value
SETTLED_SECONDS = 1.0  # for which it must stay so near
SWINGS_HZ = (0.1, 2.5)
LEAST_SWING_HZ = 1e-6

# The heading and unit of the measures that fit in a table.
HEADINGS = {
    "nadir_hz": ("nadir", "Hz"),
    "rocof_hz_per_s": ("RoCoF", "Hz/s"),
    "settling_seconds": ("settling", "s"),
    "damping_percent": ("damping", "%"),
    "discharged_mwh": ("discharged", "MWh"),
}


def shown(key: str, value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}" if key.endswith("_hz") else f"{value:.3g}"


def in_words(found: dict[str, Any]) -> list[tuple[str, str]]:
    """A label and a line of text for each group of measures."""
    text = {key: shown(key, value) for key, value in found.items()}
    settling = "not within the run" if found["settling_seconds"] is None else f"{text['settling_seconds']} s"
    swings = "too few or too small to measure"
    if found["swing_hz"] is not None:
        swings = f"the largest is at {found['swing_hz']:.2f} Hz, with {text['damping_percent']}% damping"
    return [
        ("frequency", "nadir {nadir_hz} Hz, peak {peak_hz} Hz, at the end {final_hz} Hz".format(**text)),
        ("RoCoF", f"{text['rocof_hz_per_s']} Hz/s"),
        ("settling", settling),
        ("swings", swings),
        ("storage", "up to {largest_mw} MW; {discharged_mwh} MWh out and {charged_mwh} MWh in".format(**text)),
    ]


def mean_frequency(study: Study, x: Floats) -> Floats:
    """(steps + 1,), in Hz: the centre of inertia's."""
    return np.asarray(study.hz + x[:, study.states(FREQUENCY)] @ study.weights)


def overview(study: Study, x: Floats, u: Floats) -> dict[str, Floats]:
    """The curves of the whole system by their names, each of shape (steps + 1,)."""
    return {
        "frequency (Hz)": mean_frequency(study, x),
        "widest swing (mHz)": 1e3 * np.ptp(x[:, study.states(FREQUENCY)], axis=1),
        "storage (MW)": np.append(u.sum(axis=1), np.nan),
        "energy used (MWh)": -x[:, study.energy_states].sum(axis=1),
    }


def measures(study: Study, x: Floats, u: Floats) -> dict[str, float | None]:
    """None stands for a run that has not settled, or has no swing to measure."""
    mean = mean_frequency(study, x)
    machines = np.asarray(x[:, study.states(FREQUENCY)])
    dt = study.dt
    window = min(max(1, round(ROCOF_SECONDS / dt)), len(x) - 1)
    moved = np.flatnonzero(np.abs(machines).max(axis=1) > LEAST_SWING_HZ)
    began = min((event.time for event in study.events), default=(moved[0] - 1) * dt if len(moved) else 0.0)
    unsettled = np.flatnonzero(np.abs(machines - machines[-1]).max(axis=1) > SETTLED_HZ)
    settled = (unsettled[-1] + 1) * dt if len(unsettled) else began
    ended = max((event.time + (event.duration or 0.0) for event in study.events), default=began)
    swing = dominant_swing((machines - (mean - study.hz)[:, None])[int(ended / dt) + 2 :] * np.sqrt(study.weights), dt)
    return {
        "nadir_hz": float(mean.min()),
        "peak_hz": float(mean.max()),
        "final_hz": float(mean[-1]),
        "lowest_machine_hz": float(study.hz + machines.min()),
        "highest_machine_hz": float(study.hz + machines.max()),
        "rocof_hz_per_s": float(np.abs(mean[window:] - mean[:-window]).max() / (window * dt)) if window else 0.0,
        "settling_seconds": max(0.0, float(settled - began)) if settled <= len(u) * dt - SETTLED_SECONDS else None,
        "swing_hz": swing and swing[0],
        "damping_percent": swing and 100 * swing[1],
        "largest_mw": float(np.abs(u.sum(axis=1)).max(initial=0.0)),
        "discharged_mwh": float(np.maximum(u, 0.0).sum() * dt / 3600),
        "charged_mwh": float(np.maximum(-u, 0.0).sum() * dt / 3600),
    }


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
