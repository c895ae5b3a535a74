"""Starts the dynamics with each limit of a control moved, if need be, to admit the operating point."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from slsdist.arrays import Floats
from slsdist.errors import listing
from slsdist.machines.account import Account

WIDE = 1e6

_Reading = Callable[[Any], Floats]

# These cap a source of power, and may do so in normal operation.
_CAPS = {("ESST3A", "VBMAX"), ("ESST3A", "VGMAX"), ("ESST4B", "VBMAX"), ("ESST4B", "VGMAX")}


def _before_drop(model: Any, field: Any) -> Floats:
    return np.asarray(field.v + model.KC.v * model.XadIfd.v)


def _terminal(model: Any) -> Floats:
    return np.asarray(np.hypot(model.vd.v, model.vq.v))


# Limits that act through a formula, each with the value at which it would just be reached.
_INDIRECT: dict[str, dict[str, _Reading]] = {
    "ESDC2A": dict.fromkeys(("VRMIN", "VRMAX"), lambda m: m.LA_y.v / m.vbus.v),
    "ESST1A": {"VRMIN": lambda m: m.vol_x.v / _terminal(m), "VRMAX": lambda m: _before_drop(m, m.vol_x) / _terminal(m)},
    "EXAC4": dict.fromkeys(("VRMIN", "VRMAX"), lambda m: _before_drop(m, m.LR_y)),
    "EXST1": dict.fromkeys(("VRMIN", "VRMAX"), lambda m: _before_drop(m, m.LR_y) / m.vbus.v),
    "GAST": {"AT": lambda m: m.tm0.v},
    "HYGOV": dict.fromkeys(("GMIN", "GMAX"), lambda m: m.gtpos.v),
}


def start_within_limits(system: Any, account: Account) -> None:
    """Exciters and governors start with no limits, which shows where each must be. ANDES moves the others' itself."""
    models = [model for model in system.exist.tds.values() if not model.flags.pflow and model.group != "TimedEvent"]
    before = {
        (model, name): np.array(parameter.v)
        for model in models
        for name, parameter in model.num_params.items()
        if name not in model.params_ext and name != "KE"  # not copies from other devices, nor what is worked out
    }
    lifted = []
    for model in models:
        model.config.adjust_lower = int(model.group == "RenExciter")
        if model.group in ("Exciter", "TurbineGov"):
            model.config.allow_adjust = 0
            lifted += [(model, *limit) for limit in _limits_of(model)]
    for model, name, side, _ in lifted:
        model.num_params[name].v[:] = side * WIDE
    _admit_reactive_power(system)
    system.TDS.init()
    system.vars_to_models()
    for model, name, side, reading in lifted:
        model.num_params[name].v[:] = side * np.maximum(side * before[model, name], side * reading(model))
    for model, name, _, _ in lifted:
        _start_again_what_reads(model, name)
    _name_moved(system, before, account)


def _limits_of(model: Any) -> Iterator[tuple[str, int, _Reading]]:
    """Each one's name; 1 for an upper limit and -1 for a lower; and the value at which it is reached."""
    from andes.core.discrete import Limiter

    indirect = _INDIRECT.get(model.class_name, {})
    for name, reading in indirect.items():
        yield name, -1 if name.endswith("MIN") else 1, reading
    for limiter in (each for each in model.discrete.values() if isinstance(each, Limiter)):
        for side, limit in ((-1, limiter.lower), (1, limiter.upper)):
            name = limit.name
            if name in model.num_params and name not in indirect and (model.class_name, name) not in _CAPS:
                yield name, side, lambda _, signal=limiter.u: signal.v  # type: ignore[misc]


def _start_again_what_reads(model: Any, limit: str) -> None:
    for name, variable in model.algebs.items():
        if limit in model.calls.ia_args.get(name, ()):
            model.system.dae.y[variable.a] = model.calls.ia[name](*model.ia_args[name])


def _admit_reactive_power(system: Any) -> None:
    """ANDES does not move these limits at all."""
    for model in (system.REECA1, system.REECB1):
        for uid in range(model.n):
            reactive = system.StaticGen.get("q", model.gen.v[uid])
            model.QMax.v[uid] = max(model.QMax.v[uid], reactive)
            model.QMin.v[uid] = min(model.QMin.v[uid], reactive)


def _name_moved(system: Any, before: dict[tuple[Any, str], Floats], account: Account) -> None:
    widened = []
    for (model, name), given in before.items():
        moved = np.flatnonzero(~np.isclose(model.num_params[name].v, given, atol=1e-4, equal_nan=True))
        if len(moved):
            generators = listing((_generator(system, model, uid) for uid in moved.tolist()), 4)
            widened.append(f"{name} of {model.class_name} at {generators}")
    if widened:
        account.warnings.append(
            "Some generators start beyond a limit of their controls, which is moved to the operating point so that "
            f"they are at rest: {'; '.join(widened)}."
        )


def _generator(system: Any, model: Any, uid: int) -> str:
    """The bus and id of the generator that a device belongs to."""
    for link in ("gen", "syn", "avr", "reg", "ree", "rego", "rea", "rep"):
        if link in model.idx_params and model.idx_params[link].model:
            idx = model.idx_params[link].v[uid]
            parent = system.groups[model.idx_params[link].model].idx2model(idx)
            return _generator(system, parent, parent.idx2uid(idx))
    return f"{model.bus.v[uid]} '{model.subidx.v[uid]}'" if model.group == "StaticGen" else str(model.idx.v[uid])
