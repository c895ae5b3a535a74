"""Corrects the equations of those of ANDES's models that depart from PSS/E's block diagrams.

ANDES keeps its equations as text, and turns that into code. The corrected code stays in memory, so that ANDES's own
folder of code, which the user's other programs share, is left as it is.
"""

import runpy
import tempfile
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

_generated: dict[str, Any] = {}


def correct(model: Any) -> None:
    """Before any device is added to it."""
    name = model.class_name
    if name in _PLAIN_LIMITS:
        limiter, lower, upper = (getattr(model, each) for each in _PLAIN_LIMITS[name])
        limiter.lower = lower
        limiter.upper = upper
    if name not in _CORRECTIONS:
        return
    _CORRECTIONS[name](model)
    model.cache.refresh()
    if name not in _generated:
        with tempfile.TemporaryDirectory(prefix="slsdist-code-") as folder:
            model.prepare(quick=True, pycode_path=folder)
            _generated[name] = SimpleNamespace(**runpy.run_path(f"{folder}/{name}.py"))
    model.system.codegen._expand_pycode(SimpleNamespace(**{name: _generated[name]}))


def _least(first: str, second: str) -> str:
    return f"Piecewise(({first}, {first} <= {second}), ({second}, True), evaluate=False)"


def _dc_exciter(model: Any) -> None:
    """The voltage passes its filter."""
    model.vi.e_str = "vref - LG_y - WF_y - vi"


def _esdc2a(model: Any) -> None:
    _dc_exciter(model)
    model.VRU.v_str = "VRMAX * vbus"
    model.VRL.v_str = "VRMIN * vbus"


def _ac_exciter(model: Any) -> None:
    """The voltage passes its filter."""
    model.vi.e_str = "ue * (vref - LG_y - WF_y - vi)"


def _exac2(model: Any) -> None:
    """ANDES works out its start with KL where KH belongs."""
    _ac_exciter(model)
    model.vref.v_str = "VFE * (KH + 1 / KB) / KA + v"


def _exst1(model: Any) -> None:
    """The limits act on the regulator's output, and go with the terminal voltage."""
    model.HLR.u = model.LR_y
    model.vout.e_str = "ue * (LR_y * HLR_zi + vfmin * HLR_zl + vfmax * HLR_zu) - vout"
    for name, limit in (("vfmax", "VRMAX"), ("vfmin", "VRMIN")):
        variable = getattr(model, name)
        variable.v_str = f"vbus * {limit} - KC * XadIfd"
        variable.e_str = f"{variable.v_str} - {name}"


def _hygov(model: Any) -> None:
    """One integrator holds all of the gate's command, so that the limits on its speed and position hold."""
    model.gtpos.e_str = "(LG_y + Tr * (pd - LG_y) / Tf) / tr"
    model.dg.e_str = "gtpos - dg"
    model.dgl.v_str = "-VELM"
    model.dgu.v_str = "VELM"


def _reeca1(model: Any) -> None:
    """Both tables limit their currents, whichever has priority; and the injection in a dip has its limits."""
    for table, current, priority in (("VDL1", "Iqmax", "SWPQ_s0"), ("VDL2", "Ipmax", "SWPQ_s1")):
        now, first = (
            _least(f"{table}_y", f"({priority} * Imaxr + (1 - {priority}) * sqrt({current}2sq{when}))")
            for when in ("", "0")
        )
        variable = getattr(model, current)
        variable.v_str = first
        variable.e_str = f"{now} - Iqmax" if current == "Iqmax" else f"(1 - fThld2) * {now} + fThld2 * Ipmaxh - Ipmax"
    injected = "Piecewise((Iql1, dbV_y * Kqv < Iql1), (Iqh1, dbV_y * Kqv > Iqh1), (dbV_y * Kqv, True), evaluate=False)"
    model.Iqinj.v_str = f"{injected} * Volt_dip + (1 - Volt_dip) * fThld * ({injected} * nThld + Iqfrz * pThld)"
    model.Iqinj.e_str = f"{model.Iqinj.v_str} - Iqinj"


def _repca1(model: Any) -> None:
    """It meters any branch at the end that its record names first, or else its own converter.

    The current is (g1 + j b1) V1 + (g2 + j b2) V2, from the branch's two voltages. `at1` and `at2` mark that end.
    """
    from andes.core import ExtAlgeb, NumParam

    for name in ("g1", "b1", "g2", "b2", "at1", "at2"):
        setattr(model, name, NumParam(default=0.0))
    for name in ("Pe", "Qe"):
        setattr(model, name, ExtAlgeb(model="RenGen", src=name, indexer=model.reg))
    model.Isign.v_numeric = lambda **_: np.ones(model.n)
    first, second = "v1 * exp(1j * a1)", "v2 * exp(1j * a2)"
    current = f"((g1 + 1j * b1) * {first} + (g2 + 1j * b2) * {second})"
    own = "(1 - at1 - at2)"
    power = f"(at1 * {first} + at2 * {second}) * conjugate(Iline)"
    model.Iline.v_str = f"{current} + {own} * (Pe - 1j * Qe) * exp(1j * a1) / v1"
    model.Pline.v_str = f"re({power}) + {own} * Pe"
    model.Qline.v_str = f"im({power}) + {own} * Qe"
    model.Vcomp.v_str = "abs(v * exp(1j * a) - (Rc + 1j * Xc) * Iline)"


_CORRECTIONS: dict[str, Callable[[Any], None]] = {
    "ESDC1A": _dc_exciter,
    "ESDC2A": _esdc2a,
    "EXAC1": _ac_exciter,
    "EXAC2": _exac2,
    "EXST1": _exst1,
    "HYGOV": _hygov,
    "REECA1": _reeca1,
    "REPCA1": _repca1,
}
# These limiters read copies of their limits, or those of the models that they derive from.
_PLAIN_LIMITS = {
    "ESDC1A": ("LA_lim", "VRMIN", "VRMAX"),
    "EXAC2": ("LA_lim", "VAMIN", "VAMAX"),
    "IEEET1": ("LA_lim", "VRMIN", "VRMAX"),
    "IEEET3": ("LA3_lim", "VRMIN", "VRMAX"),
}
