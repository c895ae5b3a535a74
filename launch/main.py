"""The `slsdist` command: its process set-up, and how errors become messages and exit statuses."""

import io
import os
import signal
import sys
import warnings


def main() -> None:
    # BLAS threads only slow small matrices down and distort CPU times. This must precede importing numpy.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        sys.exit(_dispatch())
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)


def _dispatch() -> int:
    from slsdist.errors import SlsdistError
    from slsdist.launch.cli import app
    from slsdist.launch.printing import complain, remark

    warnings.showwarning = lambda message, *_, **__: remark(f"Warning: {message}")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not crash an ASCII terminal

    try:
        app(prog_name="slsdist")
    except SlsdistError as error:
        complain(str(error))
        return error.exit_status
    except MemoryError:
        complain("This machine ran out of memory. Use a smaller grid, locality or horizon.")
        return 1
    except OSError as error:
        complain(f"{error.filename or 'The system reports'}: {error.strerror or error}.")
        return 1
    return 0
