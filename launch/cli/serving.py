"""What `slsdist node` becomes: a node that answers lines of JSON. It does without Typer, which takes 8 MB."""

import contextlib
import inspect
import json
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any, BinaryIO

from slsdist.errors import InputError, SlsdistError, suggestion
from slsdist.io.limits import MIB
from slsdist.launch.cli.main import main
from slsdist.launch.node import Node
from slsdist.launch.printing import complain, remark

MAX_LINE_BYTES = 16 * MIB
ARGUMENTS = list(inspect.signature(Node.step).parameters)[1:]


def serve(folder: str, controller: str | None = None) -> None:
    """Until its input ends."""
    answers = sys.stdout
    must_reload = threading.Event()
    signal.signal(signal.SIGHUP, lambda *_: must_reload.set())
    # What a user's algorithm prints is no answer.
    with contextlib.redirect_stdout(sys.stderr), Node(folder, algorithm=controller) as bus:
        remark(f"{bus} is listening.")
        for line in _lines(sys.stdin.buffer):
            if must_reload.is_set():
                must_reload.clear()
                _reload(bus)
            try:
                answer = _answer(bus, _request(line))
            except SlsdistError as error:
                answer = {"error": str(error)}
            print(json.dumps(answer), file=answers, flush=True)


def _lines(stream: BinaryIO) -> Iterator[bytes]:
    """Those that are not blank. Of one that is too long, only the start is kept."""
    while line := stream.readline(MAX_LINE_BYTES):
        rest = line
        while rest and not rest.endswith(b"\n"):
            rest = stream.readline(MAX_LINE_BYTES)
        if line.strip():
            yield line


def _reload(bus: Node) -> None:
    try:
        bus.reload()
    except SlsdistError as error:
        complain(f"{error} The node goes on as it was.")


def _request(line: bytes) -> dict[str, Any]:
    """A list or a number stands for x alone."""
    if len(line) >= MAX_LINE_BYTES:
        raise InputError(f"The line is longer than the limit of {MAX_LINE_BYTES // MIB} MiB. Send fewer rows.")
    try:
        request = json.loads(line)  # unlike orjson it takes NaN, which is how many programs write a failed reading
    except (ValueError, RecursionError):
        raise InputError('The line is not JSON. Send one object on each line, such as {"x": [0.1, 0]}.') from None
    return {key.lower(): value for key, value in request.items()} if isinstance(request, dict) else {"x": request}


def _answer(bus: Node, request: dict[str, Any]) -> dict[str, Any]:
    reload = request.pop("reload", False)
    for key in sorted(request.keys() - ARGUMENTS):
        raise InputError(f"A step has no argument '{key}'. {suggestion(key, ARGUMENTS)}")
    if reload:
        bus.reload()
        if not request:
            return {"reloaded": True}
    if "x" not in request:
        raise InputError('The line has no "x". Give the state or the readings, or [] if the bus has no sensor.')
    u = bus.step(**request)
    estimate = {} if bus.estimate is None else {"estimate": bus.estimate.tolist()}
    return {"u": u.tolist(), **vars(bus.status), **estimate}


if __name__ == "__main__":
    main(lambda: serve(*sys.argv[1:]))
