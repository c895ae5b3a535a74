"""All that slsdist knows of older configurations. They run with today's methods."""

from typing import Any

FORMAT = 4

# The keys of formats 1 to 3 that chose between a method and the one that has replaced it.
REMOVED = {"mpc": ("stop", "stop_early", "target", "from_rest", "alarms"), "estimator": ("start",)}


def is_older(data: dict[str, Any]) -> bool:
    """One that names no format has today's."""
    return data.get("format") in range(1, FORMAT)


def migrate(data: dict[str, Any]) -> None:
    """Bring a configuration up to date, in place."""
    if not is_older(data):
        return
    data["format"] = FORMAT
    for name, keys in REMOVED.items():
        if isinstance(table := data.get(name), dict):
            data[name] = {key: value for key, value in table.items() if key not in keys}
