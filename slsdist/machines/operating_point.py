"""Takes a case that has been read to its operating point: the power flow, with every device at rest."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from slsdist.errors import InputError, listing
from slsdist.machines.account import Account
from slsdist.machines.psse.dynamics import FIXED_ROTOR
from slsdist.machines.psse.starting import compare_with_file, solve, start, switch_shunts_with_branches
from slsdist.machines.study import MAX_MACHINES


def machines_in_service(andes: Any, name: str) -> list[Any]:
    """ANDES's names for them. A machine is out of service if it, its generator in the power flow, or its bus is."""
    machines = andes.SynGen
    with _as_input_error(name):
        serving = [
            idx
            for idx in machines.get_all_idxes()
            if machines.get("u", idx)
            and _has_rotor(machines.idx2model(idx), idx)
            and andes.StaticGen.get("u", machines.get("gen", idx))
            and andes.Bus.get("u", machines.get("bus", idx))
        ]
    if not serving:
        hint = " Give its machines with --dyr." if name.lower().endswith(".raw") else ""
        raise InputError(f"{name} has no synchronous machine in service.{hint}")
    if (count := len(serving)) > MAX_MACHINES:
        raise InputError(f"{name} has {count:,} machines, and the limit is {MAX_MACHINES:,}. Aggregate some.")
    return serving


def start_at_rest(andes: Any, name: str, serving: list[Any], account: Account, complaints: list[str]) -> None:
    """After this no device can be added. `complaints` is the list to which ANDES's own are added."""
    with _as_input_error(name):
        for idx in set(andes.SynGen.get_all_idxes()) - set(serving):
            model = andes.SynGen.idx2model(idx)
            model.u.v[model.idx2uid(idx)] *= not _has_rotor(model, idx)
        solve_power_flow(andes, name, account, complaints)
        config = andes.TDS.config
        config.no_tqdm = 1
        config.criteria = 0
        config.save_every = 0
        config.test_init = 1  # only this test makes the first Jacobian
        if account.schedule is None:
            andes.TDS.init()
        else:
            start(andes, account.schedule, account)
        if names := _restless(andes):
            raise InputError(
                f"{name} does not initialize: its devices are not at rest at the power flow, least of all "
                f"{listing(names)}. Often a limit of an exciter or governor excludes the operating point; widen it."
            )


def solve_power_flow(andes: Any, name: str, account: Account, complaints: list[str]) -> None:
    """The first half of `start_at_rest`, which a network with no machines can go through too."""
    schedule = account.schedule
    if schedule is not None:
        switch_shunts_with_branches(andes, schedule)
    if not andes.setup():
        raise InputError(f"ANDES cannot set up {name}: {first_line(complaints[-1])} Correct that device.")
    andes.PFlow.config.init_tds = 0
    if not (andes.PFlow.run() if schedule is None else solve(andes, schedule, account)):
        raise InputError(
            f"The power flow of {name} does not converge, so there is no operating point to start from. "
            "Check its loads and generation, and that each island has a slack bus."
        )
    if schedule is not None:
        compare_with_file(andes, schedule, account)


def first_line(text: str) -> str:
    return text.strip().split("\n")[0].rstrip(".") + "."


@contextmanager
def _as_input_error(name: str) -> Iterator[None]:
    """Inconsistent data fails anywhere inside ANDES."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"ANDES cannot set up {name} ({error!r:.200}). Check its devices.") from None


def _has_rotor(model: Any, idx: Any) -> bool:
    """A recording that is played back has none, and that of an infinite bus may be fixed."""
    return hasattr(model, "tm") and model.M.v[model.idx2uid(idx)] != FIXED_ROTOR


def _restless(andes: Any) -> list[str]:
    """The equations furthest from rest. ANDES's own test also counts the controls of machines out of service."""
    dae = andes.dae
    residuals = np.nan_to_num(np.abs(dae.fg), nan=np.inf)
    for model in andes.exist.tds.values():
        for variables, first in ((model.states, 0), (model.algebs, dae.n)):
            for variable in (each for each in variables.values() if len(each.a) == len(model.ue.v)):
                residuals[first + variable.a[model.ue.v == 0]] = 0.0
    return [_equation(dae, k) for k in np.argsort(-residuals)[:3].tolist() if residuals[k] >= andes.TDS.config.tol]


def _equation(dae: Any, address: int) -> str:
    """A device from a .dyr file is named after its record."""
    is_state = address < dae.n
    at = address if is_state else address - dae.n
    model, variable = (dae.x_map if is_state else dae.y_map).get(at, (None, None))
    if model is not None and at in variable.a:
        name = str(model.name.v[variable.a.tolist().index(at)])
        if ", line " in name:
            return f"{variable.name} in the {name}"
    return str(dae.xy_name[address])
