"""Takes a PSS/E case to its operating point: the power flow as the file means it, and then every device at rest."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from slsdist.arrays import Bools, Floats
from slsdist.errors import listing
from slsdist.machines.account import Account, Schedule
from slsdist.machines.psse.limits import start_within_limits
from slsdist.machines.psse.models import DC_EXCITERS, NO_LIMIT

VOLTAGE_TOLERANCE = 0.003  # per unit
ANGLE_TOLERANCE = 0.3  # degrees
_MAX_ROUNDS = 100
_COLLAPSED = 0.3  # per unit; the equations also hold where a voltage is zero


def switch_shunts_with_branches(system: Any, schedule: Schedule) -> None:
    """Before set-up, and once every event has been added."""
    toggles = system.Toggle
    for model, branch, time, on in list(zip(toggles.model.v, toggles.dev.v, toggles.t.v, toggles.u.v, strict=True)):
        for shunt in schedule.shunts.get(branch, []) if model in ("Line", "ACLine") else []:
            system.add("Toggle", {"model": "Shunt", "dev": shunt, "t": time, "u": on})


def solve(system: Any, schedule: Schedule, account: Account) -> bool:
    """Whether a solution was found."""
    if _solve_from_either_start(system, schedule):
        return True
    if not schedule.transfers:
        return False
    at = system.PQ.idx2uid(schedule.transfers)
    system.PQ.p0.v[at] = 0.0
    system.PQ.q0.v[at] = 0.0
    account.warnings.append(
        "The power flow does not converge with the scheduled powers of the DC lines and FACTS devices, so these are "
        "left out after all. The operating point is not the one that the file means."
    )
    return _solve_from_either_start(system, schedule)


def _solve_from_either_start(system: Any, schedule: Schedule) -> bool:
    """From the file's voltages, and then from flat ones, since those of a file that was edited may mislead."""
    if _solve_with_loads(system, schedule):
        return True
    bus = system.Bus
    given = bus.v0.v.copy(), bus.a0.v.copy()
    bus.v0.v[:] = 1.0
    bus.a0.v[:] = system.Slack.a0.v[system.Slack.u.v.argmax()]
    solved = _solve_with_loads(system, schedule)
    bus.v0.v[:], bus.a0.v[:] = given
    return solved


def _solve_with_loads(system: Any, schedule: Schedule) -> bool:
    """ANDES's loads have constant power, so those that depend on voltage are updated until they agree with it."""
    loads = system.PQ
    at = loads.idx2uid(list(schedule.loads))
    parts = np.array(list(schedule.loads.values())).reshape(-1, 3)
    for _ in range(_MAX_ROUNDS):
        system.dae.y[:] = 0.0  # an attempt that failed may have left NaN
        if not system.PFlow.run() or system.Bus.v.v[system.Bus.u.v > 0].min() < _COLLAPSED:
            return False
        power = (parts * system.dae.y[loads.v.a[at], None] ** np.arange(3)).sum(axis=1)
        if np.allclose(power, loads.p0.v[at] + 1j * loads.q0.v[at], rtol=1e-6, atol=1e-7):
            _share_by_rating(system)
            return True
        loads.p0.v[at] = power.real
        loads.q0.v[at] = power.imag
    return False


def _share_by_rating(system: Any) -> None:
    """ANDES gives a bus's generators equal parts of what the file's outputs leave over, however small one is."""
    values = system.dae.y
    for model, name in ((system.PV, "q"), (system.Slack, "q"), (system.Slack, "p")):
        plants = defaultdict(list)
        for uid in np.flatnonzero(model.u.v):
            plants[model.bus.v[uid]].append(uid)
        for units in plants.values():
            at = getattr(model, name).a[units]
            given = getattr(model, f"{name}0").v[units]
            values[at] = given + (values[at] - given).sum() * model.Sn.v[units] / model.Sn.v[units].sum()
    system.PFlow.y_sol = values.copy()
    system.vars_to_models()


def compare_with_file(system: Any, schedule: Schedule, account: Account) -> None:
    _name_reactive_excess(system, account)
    if not schedule.voltages:
        account.notes.append("The file holds no solved power flow to compare with, as its angles are flat.")
        return
    buses = list(schedule.voltages)
    given = np.array(list(schedule.voltages.values()))
    at = system.Bus.idx2uid(buses)
    magnitudes = np.abs(system.Bus.v.v[at] - np.abs(given))
    angles = np.abs(np.angle(np.exp(1j * system.Bus.a.v[at]) / given, deg=True))
    if magnitudes.max() <= VOLTAGE_TOLERANCE and angles.max() <= ANGLE_TOLERANCE:
        account.notes.append(
            f"The power flow agrees with the file's, within {magnitudes.max():.1g} pu and {angles.max():.1g} degrees."
        )
        return
    slack = system.Slack
    surplus = ((slack.p.v - slack.p0.v) * slack.u.v).sum() * system.config.mva
    account.warnings.append(
        f"The power flow differs from the file's: voltages by up to {magnitudes.max():.3g} pu, at bus "
        f"{buses[magnitudes.argmax()]}, and angles by up to {angles.max():.3g} degrees, at bus "
        f"{buses[angles.argmax()]}. The swing bus gives {abs(surplus):.5g} MW {'more' if surplus > 0 else 'less'} "
        "than the file says. Either the file was not solved as it stands, or something that matters is left out."
    )


def _name_reactive_excess(system: Any, account: Account) -> None:
    """PSS/E lets a swing bus exceed its limits, too."""
    plants = system.PV
    room: dict[int, Any] = defaultdict(lambda: np.zeros(2))
    for uid in np.flatnonzero(plants.u.v):
        reactive = plants.q.v[uid]
        room[plants.bus.v[uid]] += (plants.qmax.v[uid] - reactive, reactive - plants.qmin.v[uid])
    if buses := [bus for bus, margins in room.items() if margins.min() * system.config.mva < -1.0]:
        account.notes.append(
            f"The power flow does not enforce reactive limits, and the generators exceed theirs at buses "
            f"{listing(buses)}."
        )


def start(system: Any, schedule: Schedule, account: Account) -> None:
    """For a system whose power flow is solved."""
    _net_generators(system, schedule)
    _work_out_self_excitation(system)
    _mend_reactive_reference(system)
    start_within_limits(system, account)
    _settle_compensators(system)
    _settle_pitch(system)
    system.vars_to_models()
    system.TDS.fg_update(system.exist.tds, init=True)
    system.TDS.test_init()  # for the residuals and the Jacobian


def _net_generators(system: Any, schedule: Schedule) -> None:
    for generator, load in schedule.netted.items():
        model = system.StaticGen.idx2model(generator)
        uid = model.idx2uid(generator)
        at = system.PQ.idx2uid(load)
        system.PQ.p0.v[at] = -model.p.v[uid]
        system.PQ.q0.v[at] = -model.q.v[uid]
        system.set_status(model.class_name, generator, 0)


def _work_out_self_excitation(system: Any) -> None:
    """A DC exciter's KE of 0 asks for the value at which its regulator starts at a tenth of VRMAX."""
    for model in (system.models[name] for name in DC_EXCITERS):
        asked = (np.array(model.KE.v) == 0) & (np.array(model.VRMAX.v) < NO_LIMIT)
        if asked.any():  # the field voltage is known only once the machines have started
            model.s_update = partial(_with_self_excitation, model, asked, model.VRMAX.v / 10)


def _with_self_excitation(model: Any, asked: Bools, regulator: Floats) -> None:
    del model.s_update
    model.s_update()
    field = model.vf0.v
    saturation = model.SAT_B.v * np.maximum(field - model.SAT_A.v, 0.0) ** 2
    model.KE.v[asked] = ((regulator - saturation) / field)[asked]
    model.s_update()


def _mend_reactive_reference(system: Any) -> None:
    """With QFLAG = 1, ANDES's REECA1 takes Vref1 less the voltage for its reference, also if that is a power."""
    model = system.REECA1
    for uid in np.flatnonzero(model.QFLAG.v):
        reactive = system.StaticGen.get("q", model.gen.v[uid])
        model.Vref1.v[uid] = system.Bus.get("v", model.bus.v[uid]) + reactive * model.VFLAG.v[uid]


def _settle_compensators(system: Any) -> None:
    """ANDES starts an exciter from the terminal voltage, though an IEEEVC makes it measure another."""
    compensators = system.IEEEVC
    for exciter, offset in zip(compensators.avr.v, compensators.vcomp.v, strict=True):
        model = system.Exciter.idx2model(exciter)
        uid = model.idx2uid(exciter)
        missing = model.vbus.v[uid] + offset - model.v.v[uid]
        model.vref0.v[uid] += missing
        for name in {"v", "vref"} & set(model.algebs):
            system.dae.y[model.algebs[name].a[uid]] += missing
        for name in {"LG_y", "LS_y"} & set(model.states):  # the measurement's filter
            system.dae.x[model.states[name].a[uid]] += missing


def _settle_pitch(system: Any) -> None:
    """The pitch control takes its reference before the torque control has set the turbine's speed."""
    model = system.WTPTA1
    if model.n:
        model.wref0.v[:] = system.dae.x[model.wt.a]
        system.dae.y[model.wref.a] = model.wref0.v
