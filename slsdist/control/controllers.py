"""The table of controllers. A new one is a class and an entry here; see docs/extending.md."""

from slsdist.control.base import CentralController, GroupController
from slsdist.control.baselines import CentralMpcLaw, Lqr, NoControl, UnsaturatedLqr
from slsdist.control.droop import Droop
from slsdist.control.layered import DistributedMpc, Layered, LocalizedSls
from slsdist.errors import InputError
from slsdist.systems.system import System

CONTROLLERS: dict[str, type[CentralController] | type[GroupController]] = {
    "lqr-unsaturated": UnsaturatedLqr,
    "lqr": Lqr,
    "central-mpc": CentralMpcLaw,
    "layered": Layered,
    "dlmpc": DistributedMpc,
    "sls": LocalizedSls,
    "droop": Droop,
    "none": NoControl,
}


def check_fits(controller: str, system: System) -> None:
    if system.n > (most := CONTROLLERS[controller].max_states or system.n):
        others = ", ".join(name for name, law in CONTROLLERS.items() if law.distributed())
        raise InputError(
            f"The centralized controller '{controller}' takes at most {most:,} states, and this grid of "
            f"{len(system):,} buses has {system.n:,}. Use a smaller grid, or one of {others}."
        )
