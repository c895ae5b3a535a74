"""A case in ANDES's transient simulation, stepped from outside. Powers are in MW and frequencies in Hz."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.arrays import Bools, Floats, Ints
from slsdist.errors import InputError, listing
from slsdist.machines.loading import first_line, listening, load, machines_in_service, start_at_rest
from slsdist.machines.network import Network, plain
from slsdist.machines.study import Case, Study
from slsdist.machines.substeps import Substeps
from slsdist.settings.recipe import Event, LoadShares

# The names that the models give to the least and the most that a valve or gate allows.
_LIMITS = (("VMIN", "VMAX"), ("PMIN", "PMAX"), ("pmin", "pmax"), ("GMIN", "GMAX"))

SWITCHING = 2**-12  # seconds
SMOOTH = 0.01  # of the largest power; in the long runs of secondary control, a smaller change gets no substep
FULL_POWER_VOLTAGE = 0.9  # of the initial one; below it, storage gives less, as an inverter's current is limited
_LOAD_PARTS = ("Ppf", "Ipeq", "Req")  # which ANDES multiplies by the voltage to the power 0, 1 and 2


class Governors:
    """The governors' setpoints and limits, by machine. A *signal* is in the unit of its governor's model.

    equations: the algebraic equation to which each signal is added, or -1 for a machine with no governor of its own.
    """

    def __init__(self, andes: Any, machines: Sequence[Any]) -> None:
        self._andes = andes
        self._machines = machines
        position = {idx: k for k, idx in enumerate(machines)}
        self._found = {
            position[machine]: (model, uid)
            for model in andes.TurbineGov.models.values()
            for uid, machine in enumerate(model.syn.v)
            if machine in position and model.ue.v[uid]
        }
        self.equations = np.full(len(machines), -1)
        self._first = np.zeros(len(machines))
        for k, (model, uid) in self._found.items():
            variable, signal = _entry(model)
            self.equations[k] = variable.a[uid]
            self._first[k] = signal.v[uid]

    @property
    def present(self) -> Bools:
        return self.equations >= 0

    def send(self, signals: Floats) -> None:
        """Each is added to what its governor had at the start."""
        for k, (model, uid) in self._found.items():
            _entry(model)[1].v[uid] = self._first[k] + signals[k]

    def limits(self) -> tuple[Floats, Floats]:
        """In MW: what both the governor and the generator of the power flow allow."""
        andes = self._andes
        generators = andes.SynGen.get("gen", self._machines)
        share = np.array(andes.SynGen.get("gammap", self._machines))
        least, most = (share * np.array(andes.StaticGen.get(name, generators)) for name in ("pmin", "pmax"))
        # Files often leave the power flow's limits at zero, or at a default that has nothing to do with the machine.
        output = np.array([andes.SynGen.idx2model(idx).get("p0", idx) for idx in self._machines])
        least[output < least - 0.1 * np.abs(least)] = -np.inf
        most[output > most + 0.1 * np.abs(most)] = np.inf
        for k, (model, uid) in self._found.items():
            lower, upper = _valve_limits(model, uid)
            least[k] = max(least[k], lower)
            most[k] = min(most[k], upper)
        return least * andes.config.mva, most * andes.config.mva


def _entry(model: Any) -> tuple[Any, Any]:
    """The variable that takes a signal, and the constant that holds it. TG2 alone ignores the auxiliary input."""
    return (model.pnl, model.pref0) if model.class_name == "TG2" else (model.paux, model.paux0)


def _valve_limits(model: Any, uid: int) -> Floats:
    """As steady power, per unit."""
    names = next((pair for pair in _LIMITS if pair[0] in model.num_params), None)
    if names is None:
        return np.array([-np.inf, np.inf])
    value = {name: float(parameter.v[uid]) for name, parameter in model.num_params.items()}
    limits: Floats = np.array([value[name] for name in names])
    if "qNL" in value:  # a water turbine's are on its gate
        head = value.get("Hdam", 1.0)
        return np.asarray(value["At"] * head * (limits * np.sqrt(head) - value["qNL"]))
    if "AT" in value:  # a gas turbine has one on its temperature too
        return limits.clip(max=value["AT"])
    if "syn2" in model.params:  # the valve of a cross-compound unit feeds a second machine too
        fractions = [value[f"K{k}"] for k in range(1, 9)]
        return np.asarray(limits * sum(fractions[::2]) / sum(fractions))
    return limits


class Simulator:
    """`andes` is ANDES's system, at rest. Arrays over machines hold those that are in service at the start."""

    def __init__(self, case: Case, load_model: LoadShares | None = None, study: Study | None = None) -> None:
        """A `study` adds its storage, its events and the loads of its profile."""
        self.name = Path(case.network.path).name
        self.andes, self.account = load(case)
        self.machines = machines_in_service(self.andes, self.name)
        with listening() as complaints:
            self.has_own_events = self._keep_own_events(study is not None and study.case_events)
            self._choose_load_model(load_model)
            self._storage = [self._add_load(unit.bus) for unit in study.storage] if study else []
            self._profiled = [self._add_load(bus) for bus in self._profiled_buses(study)]
            self._load_steps: list[tuple[Event, str, int]] = []
            for event in study.events if study else ():
                self._add(event)
            start_at_rest(self.andes, self.name, self.machines, self.account, complaints)
        self._smooth = SMOOTH if study and study.secondary else 0.0
        self._sent: Floats | float = 0.0
        self._size_load_steps()
        self._find_machines()
        self.governors = Governors(self.andes, self.machines)
        self.network = Network(self.andes, self.account.schedule.rated_in_current if self.account.schedule else ())
        self._substeps = Substeps(self.andes, self.addresses["omega"])

    @classmethod
    def of(cls, study: Study) -> "Simulator":
        return cls(study.case, study.load_model, study)

    def _choose_load_model(self, shares: LoadShares | None) -> None:
        config = self.andes.PQ.config
        if shares is not None:
            config.p2p, config.p2i, config.p2z = shares
            config.q2q, config.q2i, config.q2z = shares
        self.load_model: LoadShares = (config.p2p, config.p2i, config.p2z)

    def _profiled_buses(self, study: Study | None) -> list[Any]:
        if study is None or study.profile is None:
            return []
        return list(self.loads()) if study.profile.buses is None else study.profile.buses

    def loads(self) -> dict[Any, float]:
        """At the start, for each bus in service that consumes power."""
        andes = self.andes
        loads = andes.PQ
        found: dict[Any, float] = {}
        for idx, bus, power, on in zip(loads.idx.v, loads.bus.v, loads.p0.v, loads.u.v, strict=True):
            if on and power > 0 and andes.Bus.get("u", bus) and idx not in self.account.stand_ins:
                found[plain(bus)] = found.get(plain(bus), 0.0) + float(power * andes.config.mva)
        return found

    def _keep_own_events(self, keep: bool) -> bool:
        timed = [*self.andes.TimedEvent.models.values(), self.andes.TimeSeries]
        found = any(any(model.u.v) for model in timed)
        for model in () if keep else timed:
            model.u.v[:] = [0] * model.n
        return found

    def _add_load(self, bus: Any) -> int:
        """One that draws nothing yet. Returns its position."""
        self.andes.add("PQ", {"bus": bus, "Vn": self.andes.Bus.Vn.v[self.andes.Bus.idx2uid(bus)], "p0": 0.0})
        return int(self.andes.PQ.n - 1)

    def _add(self, event: Event) -> None:
        andes = self.andes
        if event.kind == "load":
            # A load is a mix of constant power, current and impedance, which the case may choose.
            added = andes.PQ.idx.v[self._add_load(event.bus)]
            for part in _LOAD_PARTS:
                change = {"model": "PQ", "dev": added, "src": part, "method": "=", "amount": 0.0}
                andes.add("Alter", {"t": event.time, **change})
                self._load_steps.append((event, part, andes.Alter.n - 1))
        elif event.kind == "fault":
            times = {"tf": event.time, "tc": event.time + (event.duration or 0.0)}
            andes.add("Fault", {"bus": event.bus, "xf": event.reactance, **times})
        elif event.kind == "line":
            for time in (event.time, *([event.time + event.duration] if event.duration else [])):
                andes.add("Toggle", {"model": "Line", "dev": event.line, "t": time})
        elif event.kind == "generator":
            machine = self.machines[(event.machine or 0) - 1]
            andes.add("Toggle", {"model": "SynGen", "dev": machine, "t": event.time})
        elif event.kind == "inverter":
            model, idx = self.inverters()[str(event.inverter)]
            andes.add("Toggle", {"model": model.class_name, "dev": idx, "t": event.time})

    def inverters(self) -> dict[str, tuple[Any, Any]]:
        """The model and idx of each inverter plant in service, by a name such as "REGCA1 2"."""
        models = [*self.andes.RenGen.models.values(), *self.andes.DG.models.values()]
        return {
            f"{model.class_name} {uid + 1}": (model, idx)
            for model in models
            for uid, idx in enumerate(model.idx.v)
            if model.u.v[uid]
        }

    def _size_load_steps(self) -> None:
        andes = self.andes
        for event, part, position in self._load_steps:
            voltage = andes.Bus.get("v", event.bus) ** _LOAD_PARTS.index(part)
            andes.Alter.amount.v[position] = (event.mw or 0.0) / andes.config.mva / voltage

    def _find_machines(self) -> None:
        machines = self.andes.SynGen
        self.mva = float(self.andes.config.mva)
        bus = self.andes.Bus
        self._buses = {str(plain(idx)).lower(): plain(idx) for idx, on in zip(bus.idx.v, bus.u.v, strict=True) if on}
        self.buses: list[Any] = [plain(machines.idx2model(idx).get("bus", idx)) for idx in self.machines]
        self.kinds: list[str] = [machines.idx2model(idx).class_name for idx in self.machines]
        self.addresses: dict[str, Ints] = {
            name: np.array(machines.get(name, self.machines, "a"), dtype=np.int64)
            for name in ("delta", "omega", "tm", "te")
        }
        rated = np.unique(self.parameter("fn"))
        if len(rated) > 1:
            raise InputError(f"The machines of {self.name} are rated at {listing(rated)} Hz. Give them one frequency.")
        self.hz = float(rated[0])
        self.inertia, self.damping = (self.parameter(name) * self.mva / self.hz for name in "MD")

    def bus_named(self, name: Any) -> Any:
        """ANDES's own number or name for a bus in service, or None if there is none such."""
        return self._buses.get(str(plain(name)).lower())

    def parameter(self, name: str) -> Floats:
        """(N,), in per unit on the system's base."""
        return np.array([self.andes.SynGen.idx2model(idx).get(name, idx) for idx in self.machines], dtype=np.float64)

    def read(self) -> tuple[Floats, Floats, Floats]:
        """Each machine's rotor angle, its frequency less the nominal one, and its mechanical power."""
        dae = self.andes.dae
        at = self.addresses
        return dae.x[at["delta"]], (dae.x[at["omega"]] - 1) * self.hz, dae.y[at["tm"]] * self.mva

    def electrical(self) -> Floats:
        """(N,): the power that each machine's rotor gives up at this moment."""
        return np.asarray(self.andes.dae.y[self.addresses["te"]] * self.mva)

    def event_times(self) -> tuple[Floats, Floats]:
        """When something switches, the case's own events included; and (F, 2), when each fault begins and ends."""
        andes = self.andes
        times = [
            np.array(timer.v)[np.array(model.u.v) > 0]
            for model in (andes.Toggle, andes.Alter)
            for timer in model.timer_params.values()
        ]
        faults = np.column_stack([andes.Fault.tf.v, andes.Fault.tc.v])
        return np.concatenate(times), faults[np.array(andes.Fault.u.v) > 0]

    def running(self) -> Bools:
        return self.parameter("ue") > 0

    def islands(self) -> Ints:
        """(N,): a number that the machines of one island share."""
        bus = self.andes.Bus
        island_of = {member: k for k, members in enumerate(bus.island_sets) for member in members}
        return np.array([island_of.get(uid, -1 - uid) for uid in bus.idx2uid(self.buses)])

    def advance(
        self, until: float, dt: float, power: Floats, signals: Floats | None = None, loads: Floats | None = None
    ) -> str | None:
        """Simulate the step that ends at `until`. Returns why that failed, if so.

        power: from the storage. signals: for the governors. loads: what the profile adds, at the first voltages.
        """
        andes = self.andes
        first = andes.PQ.v0.v
        voltage = np.maximum(andes.dae.y[andes.PQ.v.a[self._storage]], FULL_POWER_VOLTAGE * first[self._storage])
        self._draw(self._storage, -power, voltage)
        if signals is not None:
            self.governors.send(signals)
        if loads is not None:
            self._draw(self._profiled, loads, first[self._profiled])
        sent = power if loads is None else np.concatenate([power, loads])
        changed = bool((np.abs(sent - self._sent) > self._smooth * np.abs(sent).max(initial=0.0)).any())
        self._sent = sent
        # As after any event, a very short substep comes first. The trapezoidal rule would otherwise delay the change.
        switching = SWITCHING if dt > SWITCHING else dt / 8
        with listening():
            if changed:
                self._substeps.run(until - dt + switching)
            self._substeps.run(until, jumped=changed)
        finite = np.isfinite(andes.dae.x).all()
        return None if finite and not andes.TDS.busted else first_line(andes.TDS.err_msg or "Its states are NaN.")

    def _draw(self, loads: list[int], power: Floats, voltage: Floats) -> None:
        for exponent, part in enumerate(_LOAD_PARTS):
            getattr(self.andes.PQ, part).v[loads] = power / self.mva / voltage**exponent
