"""The network of a case in ANDES: what its meters show, its overloads, and what a study records of it.

Powers are in MW, MVAr and MVA.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from slsdist.arrays import Bools, Floats, Ints, held
from slsdist.errors import InputError
from slsdist.grids.swing import incidence
from slsdist.io.files import replacing

TOLERATED = 1.01  # of a rating; the DC-OPF takes the reactive flows to stay as they are
BRIEFLY = 1.0  # seconds; a shorter overload gets no warning

TINY = 1e-12
JUMPER = 1e-6  # its reactance, per unit
TRIPPED = -1
PER_STEP = ("voltage", "tie_flow", "loading", "island", "dispatch")


@dataclass(frozen=True, eq=False)
class Meters:
    """For each bus, its voltage in per unit and its angle. For each line, whether it is closed and what it carries.

    flow: the real power from the first end to the second, midway. apparent: at the end where that is larger.
    rating: the apparent power that is allowed, which for a rating in current goes with the voltage.
    """

    voltage: Floats
    angle: Floats
    closed: Bools
    flow: Floats
    apparent: Floats
    rating: Floats


class Network:
    """Lines include transformers, and then jumpers, which have no impedance and no rating.

    ends: (L, 2), positions of buses. rating: infinite where there is none. reactance: in radians per MW.
    area: the position of each bus's among `areas`. ties: (T, 2), the pairs of areas that a line joins.
    """

    def __init__(self, andes: Any, rated_in_current: Sequence[Any] = ()) -> None:
        self._andes = andes
        self._mva = float(andes.config.mva)
        bus = andes.Bus
        lines = andes.Line
        jumpers = andes.Jumper
        self.buses = [str(plain(idx)) for idx in bus.idx.v]
        sides = [[*lines.bus1.v, *jumpers.bus1.v], [*lines.bus2.v, *jumpers.bus2.v]]
        self.ends: Ints = np.array([bus.idx2uid(side) for side in sides], dtype=np.int64).T
        rating = np.concatenate([lines.rate_a.v, np.zeros(jumpers.n)])
        self.rating = np.where(rating > 0, rating, np.inf)
        self._in_current = np.array(lines.idx2uid(list(rated_in_current)), dtype=np.int64)
        self.reactance = np.concatenate([lines.x.v * lines.tap.v, np.zeros(jumpers.n)]) / self._mva
        names = ["1" if area is None or area != area else str(plain(area)) for area in bus.area.v]
        self.areas = sorted(set(names), key=lambda name: (len(name), name))
        self.area: Ints = np.array([self.areas.index(name) for name in names], dtype=np.int64)
        joined = self.area[self.ends]
        self._crossing = np.flatnonzero(joined[:, 0] != joined[:, 1])
        self._direction = np.sign(joined[self._crossing, 1] - joined[self._crossing, 0])
        self.ties, tie = np.unique(np.sort(joined[self._crossing]), axis=0, return_inverse=True)
        self._tie = tie.ravel()
        self._first_slack = self._slack_power()

    def positions(self, buses: list[Any]) -> Ints:
        return np.array(self._andes.Bus.idx2uid(buses), dtype=np.int64)

    def line_name(self, line: int) -> str:
        return "-".join(self.buses[end] for end in self.ends[line])

    def read(self) -> Meters:
        andes = self._andes
        lines = andes.Line
        jumpers = andes.Jumper
        voltage = andes.dae.y[andes.Bus.v.a]
        angle = andes.dae.y[andes.Bus.a.a]
        first, second = (voltage * np.exp(1j * angle))[self.ends[: lines.n].T]
        first /= lines.tap.v * np.exp(1j * lines.phi.v)
        series = (first - second) / (lines.r.v + 1e-8 + 1j * (lines.x.v + 1e-8))  # ANDES adds that much
        sent = first * np.conj(series + first * (lines.gh.v + 1j * lines.bh.v))
        received = second * np.conj(series - second * (lines.gk.v + 1j * lines.bk.v))
        closed = np.concatenate([lines.ue.v, jumpers.ue.v]) > 0
        jumped = andes.dae.y[jumpers.p.a] if jumpers.n else np.zeros(0)
        flow = np.concatenate([(sent + received).real / 2, jumped])
        apparent = np.concatenate([np.maximum(abs(sent), abs(received)), np.abs(jumped)])
        rating = self.rating.copy()
        at = self._in_current
        powers = np.abs([sent[at], received[at]])
        current = (powers / np.maximum(voltage[self.ends[at].T], TINY)).max(axis=0)
        rating[at] *= np.maximum(apparent[at], TINY) / np.maximum(current, TINY)
        return Meters(
            voltage=voltage,
            angle=angle,
            closed=closed,
            flow=self._mva * closed * flow,
            apparent=self._mva * closed * apparent,
            rating=rating,
        )

    def tie_flows(self, flow: Floats) -> Floats:
        """(T,): from the first area of each pair to the second."""
        return np.bincount(self._tie, self._direction * flow[self._crossing], len(self.ties)).astype(np.float64)

    def islands(self, closed: Bools) -> Ints:
        """For each bus, a number that its island shares."""
        links = sp.coo_array((np.ones(closed.sum()), tuple(self.ends[closed].T)), shape=(len(self.buses),) * 2)
        return np.asarray(connected_components(links, directed=False)[1], dtype=np.int64)

    def shift_factors(self, closed: Bools, weights: Floats) -> Floats:
        """For each bus, what 1 MW that is fed in there adds to that sum of flows, up to a constant in each island."""
        across = incidence(self.ends, len(self.buses))
        susceptance = closed / np.where(self.reactance == 0, JUMPER / self._mva, self.reactance)
        grounded = np.zeros(len(self.buses))
        grounded[np.unique(self.islands(closed), return_index=True)[1]] = self._mva
        laplacian = across.T @ sp.diags_array(susceptance) @ across + sp.diags_array(grounded)
        return np.asarray(spsolve(sp.csc_array(laplacian), across.T @ (susceptance * weights)))

    def exports(self, flow: Floats, parts: Ints | None = None) -> Floats:
        """What each area sends to the others; or each of the `parts`, which gives a number for each bus."""
        sent, received = (np.bincount(end, flow, len(self.buses)) for end in self.ends.T)
        return np.bincount(self.area if parts is None else parts, sent - received).astype(np.float64)

    def slack_change(self) -> Floats:
        """By bus: how much more than at the start a slack generator gives that no machine stands for."""
        return self._slack_power() - self._first_slack

    def _slack_power(self) -> Floats:
        slack = self._andes.Slack
        power = np.zeros(len(self.buses))
        for uid in np.flatnonzero(slack.ue.v):
            power[self.positions([slack.bus.v[uid]])] += self._mva * self._andes.dae.y[slack.p.a[uid]]
        return power


def plain(idx: Any) -> int | str:
    """One of ANDES's numbers or names, which a workbook may have turned into a float."""
    return idx if isinstance(idx, str) else int(idx)


class OverloadWatch:
    """Watches the ratings. A line that begins above its own counts only once it has first come within it."""

    def __init__(self, network: Network, dt: float) -> None:
        self._network = network
        self._dt = dt
        self._loading = np.zeros(len(network.rating))
        self._has_been_within = np.zeros(len(network.rating), dtype=bool)
        self._seconds_over = np.zeros(len(network.rating))
        self._peak = np.zeros(len(network.rating))

    def see(self, meters: Meters) -> float:
        """Call it once a step. Returns the largest loading in percent, or NaN if no line has a rating."""
        self._loading = meters.apparent / meters.rating
        self._has_been_within |= self._loading <= 1.0
        over = self._has_been_within & (self._loading > TOLERATED)
        self._seconds_over += self._dt * over
        self._peak = np.maximum(self._peak, self._loading * over)
        return 100 * float(self._loading.max()) if np.isfinite(self._network.rating).any() else np.nan

    def warnings(self) -> list[str]:
        name = self._network.line_name
        if (at_the_end := self._loading.max(initial=0.0)) > TOLERATED:
            return [f"The run ends with line {name(int(self._loading.argmax()))} at {at_the_end:.1%} of its rating."]
        if (seconds := self._seconds_over.max(initial=0.0)) > BRIEFLY:
            line = int(self._seconds_over.argmax())
            return [f"Line {name(line)} was above its rating for {seconds:.3g} s, and reached {self._peak[line]:.1%}."]
        return []


@dataclass(frozen=True, eq=False)
class NetworkRecord:
    """The network of a study of N real machines, at each of a run's k + 1 states.

    Attributes:
        buses: (B,), the case's numbers or names for them, as text.
        machine_buses: (N,), the position of each machine's among them.
        ties: (T, 2), as text, the pairs of areas that lines join.
        voltage: (k + 1, B), per unit; NaN at a bus that is out of service.
        tie_flow: (k + 1, T), MW from the first area of each pair to the second.
        loading: (k + 1,), the largest apparent power of any line, in percent of its rating; NaN if none has a rating.
        island: (k + 1, N), the position of the first machine in each one's island, or -1 once it has tripped.
        dispatch: (k + 1, N), how many MW more than at the start each machine is meant to give.
    """

    buses: NDArray[np.str_]
    machine_buses: Ints
    ties: NDArray[np.str_]
    voltage: Floats
    tie_flow: Floats
    loading: Floats
    island: Floats
    dispatch: Floats


def write_network_record(path: Path, record: NetworkRecord) -> None:
    with replacing(path) as file:
        np.savez(file, **vars(record))


def read_network_record(path: Path, rows: int, *, is_final: bool = True) -> NetworkRecord | None:
    """With that many rows. A run that is still going has not written its latest, which are then unknown.

    Unless it `is_final`, a damaged one counts as missing, since resuming the run makes it again.
    """
    if not path.exists():
        return None
    try:
        with np.load(path, allow_pickle=False) as arrays:
            record = NetworkRecord(**{field.name: arrays[field.name] for field in fields(NetworkRecord)})
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        if not is_final:
            return None
        raise InputError(f"{path} is damaged. Restore it, or repeat the run.") from None
    filled: dict[str, Any] = {name: np.array(held(getattr(record, name), 0, rows)) for name in PER_STEP}
    for name in set(PER_STEP) - {"island"}:
        filled[name][len(record.island) :] = np.nan
    return replace(record, **filled)
