"""The `slsdist` command: its process set-up, and how errors become messages and exit statuses."""

import io
import signal
import sys
import warnings
from collections.abc import Callable

from slsdist.errors import SlsdistError, require_posix, use_one_blas_thread


def main(command: Callable[[], None] | None = None) -> None:
    """By default, the `command` is the one that the arguments name."""
    use_one_blas_thread(override=False)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        require_posix()
        sys.exit(_reported(command or _dispatch))
    except SlsdistError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)


def _dispatch() -> None:
    from slsdist.launch.cli.app import make_app

    make_app(sys.argv[1:])(prog_name="slsdist")


def _reported(command: Callable[[], None]) -> int:
    from slsdist.launch.printing import complain, print_failure, remark

    warnings.showwarning = lambda message, *_, **__: remark(f"Warning: {message}")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not crash an ASCII terminal

    try:
        command()
    except SlsdistError as error:
        status = error.exit_status
        message = str(error)
    except MemoryError:
        status = 1
        message = "This machine ran out of memory. Use a smaller grid, locality or horizon."
    except OSError as error:
        status = 1
        message = f"{error.filename or 'The system reports'}: {error.strerror or error}."
    except SystemExit as end:  # how Typer ends, after saying what is wrong with the arguments if anything is
        if end.code and "--json" in sys.argv:
            usage = getattr(end.__context__, "format_message", lambda: "See standard error.")
            print_failure(usage(), interrupted=end.code == 130)
        raise
    else:
        return 0
    complain(message)
    if "--json" in sys.argv:
        print_failure(message)
    return status
