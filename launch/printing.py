"""Everything that reaches the terminal. Users' text is never taken for markup or an escape sequence."""

import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import orjson

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def plain(text: object) -> str:
    """The text with control characters spelt out."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def say(text: str = "") -> None:
    print(plain(text))


def remark(text: str) -> None:
    print(plain(text), file=sys.stderr, flush=True)


def complain(text: str) -> None:
    remark(f"Error: {text}")


_json_printed = False


def print_failure(message: str, *, interrupted: bool = False) -> None:
    """With --json a failure is JSON too, unless the command has already printed its own account."""
    if not _json_printed:
        print_json({"status": "interrupted" if interrupted else "failed", "message": message}, indent=False)


def print_json(data: Any, *, indent: bool = True) -> None:
    global _json_printed
    _json_printed = True
    print(orjson.dumps(data, option=orjson.OPT_INDENT_2 * indent | orjson.OPT_SERIALIZE_NUMPY).decode())


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]], *, left: int = 1) -> None:
    """A table whose first `left` columns are text and the rest numbers."""
    from rich import box  # rich is slow to import, and `logs` has no use for it
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for k, header in enumerate(headers):
        table.add_column(header, justify="left" if k < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*(plain(cell) for cell in row))
    say(title)
    width = None if sys.stdout.isatty() else 200
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)
    say()


@contextmanager
def progress_bar(total: int, unit: str) -> Iterator[Callable[[int, str], None]]:
    """A bar on a terminal; elsewhere a line every few seconds. A phase that is a sentence gets its own line."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    columns = BarColumn(), TextColumn(unit), MofNCompleteColumn(), TimeElapsedColumn()
    # No refresh thread: it could take a Ctrl-C while OSQP has its own handler installed.
    bar = Progress(
        *columns,
        TextColumn("{task.description}", markup=False),
        console=console,
        auto_refresh=False,
        transient=True,
        disable=not console.is_terminal,
    )
    task = bar.add_task("", total=total)
    due = 0.0
    shown = ""

    def update(done: int, phase: str) -> None:
        nonlocal due, shown
        if phase.endswith("."):
            console.print(plain(phase), soft_wrap=True)
        elif time.monotonic() >= due:
            due = time.monotonic() + (0.1 if console.is_terminal else 3.0)
            if console.is_terminal:
                bar.update(task, completed=done, description=phase, refresh=True)
            elif shown != (text := f"{unit} {done}/{total}: {phase}"):  # a long queue must not fill a log
                shown = text
                remark(text)

    with bar:
        yield update
