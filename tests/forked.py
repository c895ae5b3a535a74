"""Runs the command in a process forked from one that has imported it, which saves a second on each call."""

import multiprocessing
import os
import subprocess
import sys
import tempfile

from slsdist.launch.cli.main import main

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(
    [
        "slsdist.launch.cli.running",
        "slsdist.launch.cli.presenting",
        "rich.progress",
        "slsdist.views.plot",
        "slsdist.views.report",
    ]
)


def _command(arguments, directory, environment, outputs):
    os.chdir(directory)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, start=1):
        os.dup2(os.open(path, os.O_WRONLY), descriptor)
    sys.argv = ["slsdist", *arguments]
    main()


def run_forked(arguments, timeout):
    with tempfile.NamedTemporaryFile("r") as out, tempfile.NamedTemporaryFile("r") as errors:
        process = _SERVER.Process(
            target=_command, args=(arguments, os.getcwd(), dict(os.environ), (out.name, errors.name))
        )
        process.start()
        try:
            process.join(timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, process.exitcode, out.read(), errors.read())
