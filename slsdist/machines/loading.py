"""Reads a case into ANDES and starts it at rest. What ANDES only logs, or skips, becomes an error with its cause."""

import contextlib
import logging
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from slsdist.errors import InputError, listing, suggestion
from slsdist.io.files import read_bytes, read_text
from slsdist.io.limits import check_unpacked
from slsdist.machines.account import Account, follow_machines, set_default_frequency
from slsdist.machines.psse.dynamics import FIXED_ROTOR, add_dyr
from slsdist.machines.psse.starting import compare_with_file, solve, start, switch_shunts_with_branches
from slsdist.machines.psse.static import add_raw
from slsdist.machines.study import MAX_CASE_BYTES, MAX_MACHINES, Case, CaseFile, check_case_file

NETWORK_SUFFIXES = (".raw", ".xlsx", ".json")
_UNSUPPORTED = re.compile(r"Models not yet supported: (.*)|<(.*)> is not an existing model")
_GENERATING = re.compile(r"Generating code for \w+ \((\d+)/(\d+)\)")


def import_andes() -> Any:
    try:
        import andes
    except ImportError:
        raise InputError(
            "Real machines need ANDES, which is not installed. In the slsdist folder, run: pip install '.[andes]'"
        ) from None
    return andes


def find_case(name: str, dyr: str | None, *, skip_unsupported: bool) -> Case:
    """Each name is a file, or one of ANDES's own."""
    suffix = Path(name).suffix.lower()
    if suffix in (".m", ".mat"):
        raise InputError(f"{name} is a MATPOWER case, which says nothing of its machines. Pass it with --case.")
    if suffix == ".dyr" or (dyr is not None and Path(dyr).suffix.lower() in NETWORK_SUFFIXES):
        raise InputError("Give the network with --andes, and the .dyr file of its machines with --dyr.")
    network = _find(name)
    return Case(network=network, dyr=None if dyr is None else _find(dyr), skip_unsupported=skip_unsupported)


def _own_cases() -> dict[str, Path]:
    root = Path(import_andes().__file__).parent / "cases"
    return {path.relative_to(root).as_posix(): path for path in root.rglob("*.*")}


def _find(name: str) -> CaseFile:
    path = Path(name).expanduser()
    if path.exists():
        is_binary = path.suffix.lower() == ".xlsx"
        content = read_bytes(path, MAX_CASE_BYTES) if is_binary else read_text(path, MAX_CASE_BYTES).encode()
        check_unpacked(path, len(content), MAX_CASE_BYTES)  # it may grow as UTF-8
        return CaseFile.holding(path, content)
    own = _own_cases()
    if name in own:
        return CaseFile(path=name)
    same_name = [each for each in own if Path(each).stem.lower() == path.stem.lower() or each.startswith(f"{name}/")]
    hint = suggestion(name, same_name or own)
    hint = hint if same_name or hint.startswith("Did") else "Try kundur/kundur_full.xlsx."
    raise InputError(f"{name} is neither a file nor one of ANDES's cases. {hint}")


def _checked(file: CaseFile, suffix: str) -> tuple[Path, bytes]:
    """The path and the content of a user's file, once it is known to be within the limits."""
    held = file if file.packed is not None else _find(file.path)
    content = held.content()
    check_case_file(content, suffix, Path(held.path))
    return Path(held.path), content


def _text(file: CaseFile, suffix: str) -> str:
    if file.packed is None and (own := _own_cases().get(file.path)):
        return read_text(own)
    _, content = _checked(file, suffix)
    return content.decode(errors="replace").replace("\r\n", "\n").replace("\r", "\n")


def _on_disk(file: CaseFile, folder: Path, suffix: str) -> str:
    """Where ANDES can read the file."""
    if file.packed is None and (own := _own_cases().get(file.path)):
        return str(own)
    original, content = _checked(file, suffix)
    with contextlib.suppress(InputError):  # in its own place, a case finds the files that it names
        in_place = original.suffix == suffix in (".xlsx", ".json") and os.path.isfile(original)
        if in_place and read_bytes(original, MAX_CASE_BYTES) == content:
            return str(original)
    copy = folder / f"case{suffix}"
    copy.write_bytes(content)
    return str(copy)


class _Log(logging.Handler):
    """Keeps ANDES's complaints, and shows how far its code generation is."""

    def __init__(self) -> None:
        super().__init__()
        self.complaints: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self.complaints.append(record.getMessage())
        elif (found := _GENERATING.match(record.getMessage())) and int(found[1]) % 10 == 1:
            print(f"ANDES is generating its code, once only: model {found[1]} of {found[2]}", file=sys.stderr)


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """Keeps ANDES quiet, and gives the list to which its complaints are added."""
    logger = logging.getLogger("andes")
    log = _Log()
    before = logger.handlers, logger.propagate, logger.level
    logger.handlers = [log]
    logger.propagate = False
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield log.complaints
    finally:
        logger.handlers, logger.propagate = before[:2]
        logger.setLevel(before[2])


def load(case: Case) -> tuple[Any, Account]:
    """ANDES's system, to which devices can still be added, and an account of how it was read."""
    name = Path(case.network.path).name
    suffix = Path(name).suffix.lower()
    if suffix not in NETWORK_SUFFIXES:
        raise InputError(f"{name} is not a case that ANDES reads. Give a {listing(NETWORK_SUFFIXES)} file.")
    account = Account()
    system = _load_psse(case, account) if suffix == ".raw" else _load_own_format(case, suffix, account)
    _name_corrections(system, account)
    return system, account


def _new_system(network: str | None = None, dyr: str | None = None) -> Any:
    """It has the configuration that the network's file holds, and no devices yet."""
    andes = import_andes()
    options = {"default_config": True, "no_output": True, "no_undill": True}
    system = andes.System(network, addfile=dyr, **options)
    if _has_code(system):
        return system
    # The checksum of ANDES's code depends on the order of the settings, which a case's own may change. The code
    # does not, so only a system with no case can tell if it is stale.
    plain = system if network is None else andes.System(**options)
    if plain is system or not _has_code(plain):
        # Left to itself, ANDES would generate its code in a pool of processes, with no sign of progress.
        plain.prepare(quick=True, nomp=True)
        system.codegen._load_calls()
    return system


def _has_code(system: Any) -> bool:
    return bool(system.codegen._load_calls() and not system.codegen._find_stale_models())


def _load_psse(case: Case, account: Account) -> Any:
    raw = _text(case.network, ".raw")
    dyr = _text(case.dyr, ".dyr") if case.dyr else ""
    with listening():
        system = _new_system()
        network = add_raw(system, raw, Path(case.network.path).name, account)
        if case.dyr:
            add_dyr(system, network, dyr, Path(case.dyr.path).name, skip_unsupported=case.skip_unsupported)
    return system


def _load_own_format(case: Case, suffix: str, account: Account) -> Any:
    name = Path(case.network.path).name
    with listening() as complaints, tempfile.TemporaryDirectory(prefix="slsdist-case-") as folder:
        network = _on_disk(case.network, Path(folder), suffix)
        dyr = _on_disk(case.dyr, Path(folder), ".dyr") if case.dyr else None
        system = _new_system(network, dyr)
        set_default_frequency(system, system.config.freq)
        try:
            parsed = import_andes().io.parse(system)
        except MemoryError:
            raise
        except Exception as error:  # its parsers fail in any way at all on a damaged file
            parsed = False
            complaints.append(f"{type(error).__name__}: {error}")
    unknown = sorted({found[1] or found[2] for text in complaints if (found := _UNSUPPORTED.match(text))})
    if unknown and not (case.skip_unsupported and parsed):
        otherwise = ", or leave them out with andes.skip_unsupported = true" if parsed else ""
        remedy = f"Replace them with models that it has{otherwise}"
        raise InputError(f"ANDES does not support these devices of {name}: {listing(unknown, 20)}. {remedy}.")
    if not parsed:
        files = name + (f" with {Path(case.dyr.path).name}" if case.dyr else "")
        cause = (complaints or ["no reason given"])[-1].strip().replace(folder + "/", "")[:200]
        raise InputError(f"ANDES cannot read {files} ({cause}). Check that it is whole.")
    if unknown:
        account.notes.append(f"These devices are left out, as ANDES does not support them: {listing(unknown, 20)}.")
    if case.dyr:
        account.warnings.append(
            f"Beside a {suffix} case, ANDES reads the .dyr itself, and may replace or misread models without a word. "
            "Give the network as a .raw file."
        )
    follow_machines(system, account)
    return system


def _name_corrections(system: Any, account: Account) -> None:
    """ANDES puts its default in the place of a value that it does not allow, such as a time constant of 0."""
    replaced = [
        f"{name} = {float(model.params[name].default):g} in {listing(devices, 3)}"
        for model in system.models.values()
        for (name, _), devices in model._param_corrections.items()
        if model.group != "ACLine"  # a reactance of 0 becomes 1e-8
    ]
    if replaced:
        account.notes.append(f"ANDES does not allow some values, and uses its defaults: {'; '.join(replaced)}.")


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


@contextlib.contextmanager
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
