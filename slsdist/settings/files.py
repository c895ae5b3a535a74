"""Builds a Config from a TOML file and the settings given on top of it, and writes one back."""

import os
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from slsdist.control.algorithms.naming import installed
from slsdist.errors import InputError, suggestion
from slsdist.io.documents import MAX_TOML_BYTES, Document, Location, fold_keys, parse_toml, word
from slsdist.io.files import read_text
from slsdist.io.limits import check_dotted_key, check_toml_size
from slsdist.settings.config import FORMAT, Config
from slsdist.settings.recipe import GENERATOR_KEYS, SignalsTable

# Settings that name a file. In a config file they are relative to that file.
PATH_KEYS: tuple[str, ...] = ("scenario", "grid.case", "grid.buses", "setpoints.loads", "plant.file")
PATH_KEYS += ("andes.case", "andes.dyr", "andes.storage", "andes.generators", "andes.loads", "sls.response")
PATH_KEYS += tuple(
    f"signals.{name}" for name, field in SignalsTable.model_fields.items() if field.annotation == str | None
)
# Settings that say where the plant comes from. One given on top of a config replaces the config's.
SOURCE_KEYS = ("scenario", "grid.mesh", "grid.case", "plant.file", "plant.example", "andes.case")

# The keys of formats 1 to 3 that chose between a method and the one that has replaced it.
REMOVED_KEYS = ("mpc.stop", "mpc.stop_early", "mpc.target", "mpc.from_rest", "mpc.alarms", "estimator.start")
RENEWED_KEYS = ("mpc.qps", "mpc.first_qps")  # fixed counts then, which each run wrote down

END = "# end"
HEAD = f"# The settings of a run, down to the line '{END}'."


def shipped_configs() -> dict[str, Path]:
    folder = Path(str(resources.files("slsdist.configs")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_config(name: str | os.PathLike[str]) -> Path:
    path = Path(name)
    shipped = shipped_configs()
    if path.is_file():
        return path
    if (plain := word(str(name)).removesuffix(".toml")) in shipped:
        return shipped[plain]
    raise InputError(f"{name} is neither a file nor a shipped configuration. {suggestion(path.stem, shipped)}")


def parse_assignment(text: str) -> tuple[str, Any]:
    """`key=value` from the command line. The value is TOML, or else plain text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write key=value, such as --set mpc.iterations=60.")
    check_toml_size(value, "--set")
    for spelling in (value, value.lower()):
        try:
            return key.strip(), tomllib.loads(f"value = {spelling}")["value"]
        except (ValueError, RecursionError):
            continue
    return key.strip(), value


def load_config(source: str | os.PathLike[str] | None, settings: Mapping[str, Any] | None = None) -> Config:
    """The defaults, then the file or shipped configuration `source`, then `settings` by dotted key."""
    base = Document({}, lambda _: "Settings")
    in_file: set[str] = set()
    if source is not None:
        path = find_config(source)
        if path.suffix.lower() in (".json", ".m", ".mat"):
            flag = "--scenario" if path.suffix.lower() == ".json" else "--case"
            raise InputError(f"{path} is not a TOML configuration. Pass it with {flag}.")
        is_ours = path in shipped_configs().values()  # its encoding is known, and detecting one is slow
        text = path.read_text(encoding="utf-8") if is_ours else read_text(path, MAX_TOML_BYTES)
        _check_whole(text, path)
        base = parse_toml(text, path)
        if not {"format", "scenario"} <= base.data.keys():  # a run's own copy lists every setting, used or not
            in_file = dotted_keys(base.data)
        if is_older(base.data):  # this is all that slsdist knows of older ones; they run with today's methods
            base.data["format"] = FORMAT
            _remove(base.data, REMOVED_KEYS + RENEWED_KEYS)
        for key in PATH_KEYS:
            table, name = _slot(base.data, key, create=False)
            if isinstance(table.get(name), str):
                table[name] = _beside(path, table[name], may_be_shipped=key in ("andes.case", "andes.dyr"))
    for key in settings or {}:
        check_dotted_key(str(key), "Settings")
    given = {word(key): fold_keys(_plain(value), key) for key, value in (settings or {}).items()}
    _replace_source(base.data, given)
    for key, value in given.items():
        table, name = _slot(base.data, key, create=True)
        if value is None:
            table.pop(name, None)
        elif isinstance(value, dict) and isinstance(table.get(name), dict):
            table[name] |= value
        else:
            table[name] = value

    def where(location: Location) -> str:
        dotted = ".".join(map(str, location)) + "."
        overridden = any(dotted.startswith(key + ".") or key.startswith(dotted) for key in given)
        return "Settings" if overridden else base.where(location)

    document = Document(base.data, where)
    config = document.validate(Config)
    for key in GENERATOR_KEYS:
        if config.scenario is not None and base.data.get(key):
            raise document.error([key], "has no effect on a ready scenario, which runs as written. Remove it.")
    return config.meaning(dotted_keys(given) | (set() if given.get("controller") else in_file))


def is_older(data: Mapping[str, Any]) -> bool:
    """A configuration that names no format has today's."""
    return data.get("format") in range(1, FORMAT)


def dotted_keys(settings: Mapping[str, Any]) -> set[str]:
    """The keys that are set, whether they are written with dots or in tables."""
    keys = set()
    for key, value in settings.items():
        if isinstance(value, dict):
            keys |= {word(f"{key}.{name}") for name in value}
        elif value is not None:
            keys.add(word(key))
    return keys


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _beside(config: Path, name: str, *, may_be_shipped: bool) -> str:
    candidate = config.parent / Path(name).expanduser()
    return str(candidate) if (candidate.suffix and not may_be_shipped) or candidate.exists() else name


def _slot(data: dict[str, Any], key: str, *, create: bool) -> tuple[dict[str, Any], str]:
    *parents, name = key.split(".")
    for parent in parents:
        if not isinstance(data.get(parent), dict):
            if not create:
                return {}, name
            data[parent] = {}
        data = data[parent]
    return data, name


def _remove(data: dict[str, Any], keys: tuple[str, ...]) -> None:
    for key in keys:
        table, name = _slot(data, key, create=False)
        table.pop(name, None)


def _replace_source(data: dict[str, Any], given: Mapping[str, Any]) -> None:
    sources = [key for key in SOURCE_KEYS if given.get(key) is not None]
    if len(sources) > 1:
        raise InputError(f"Both {sources[0]} and {sources[1]} are given. A run has one plant: choose one.")
    if sources:
        _remove(data, SOURCE_KEYS + (GENERATOR_KEYS if sources == ["scenario"] else ()))


def repeatable_toml(config: Config, scenario_file: str) -> str:
    """Every setting that, together with the saved scenario, repeats the run."""
    in_scenario = {*GENERATOR_KEYS, "cost", "constraints", "signals", "outages", "sensors"}
    data = config.model_dump(exclude=in_scenario, exclude_none=True)
    if config.law.is_users:  # a short name would mean nothing to a reader who lacks the package
        data["controller"] = installed().get(config.controller, config.controller)
    filled = {key: value for key, value in data.items() if value != {}}
    return f"{HEAD}\n{tomli_w.dumps({'format': config.format} | filled | {'scenario': scenario_file})}\n{END}\n"


def _check_whole(text: str, path: Path) -> None:
    """Any first part of a TOML file is valid too, and would run with defaults for the rest."""
    if HEAD.startswith(text) or (text.startswith(HEAD) and f"\n{END}" not in text):
        raise InputError(f"{path} is cut short: it lacks its last line, '{END}'. Restore it, or add that line.")
