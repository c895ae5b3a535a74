"""Starts one agent per node with srun: directly inside an allocation, and from a batch job outside one.

The coordinator stays where the command was typed, so the results never depend on a shared filesystem.
"""

import contextlib
import os
import re
import shlex
import subprocess
import time
from collections.abc import Mapping, Sequence

from slsdist.errors import InputError
from slsdist.launch.network import Network, NetworkLauncher

QUEUE_POLL_SECONDS = 2.0
_CPU_OPTIONS = ("-c", "--cpus-per-task", "--exclusive", "--oversubscribe", "--mincpus")


class SlurmLauncher(NetworkLauncher):
    name = "slurm"

    def __init__(self, network: Network, nodes: int | None, job: Mapping[str, str], extra: Sequence[str]) -> None:
        super().__init__(network, network.site())
        self._batch, self._job, self._extra = "SLURM_JOB_ID" not in os.environ, job, extra
        allocated = os.environ.get("SLURM_JOB_NUM_NODES", "")
        self.hosts = nodes or (int(allocated) if allocated.isdecimal() and not self._batch else 0)
        if not self.hosts:
            raise InputError("The slurm launcher needs to know how many nodes to use. Give --nodes.")
        for key, value in job.items():
            if not self._batch:
                raise InputError(f"--{key} is for a new batch job, but this is inside an allocation. Leave it out.")
            if not re.fullmatch(r"[\w.,:@+-]+", value):
                raise InputError(f"--{key} {value!r} is not a value that Slurm knows. Use letters, digits and .,:@+-")
        # Named for the run, since it is overwritten and then removed: it must never be a file of the user's.
        self._job_output = self.key_file.with_name(f"slsdist-{self._keys.run}.out")
        self._queued, self._next_poll = False, 0.0

    def _srun(self, endpoint: str, extra: Sequence[str]) -> list[str]:
        count = [f"--nodes={self.hosts}", f"--ntasks={self.hosts}", "--ntasks-per-node=1"]
        # When an agent dies the others live on, so that their heartbeats show which host it was.
        habits = ["--cpu-bind=none", "--overlap", "--kill-on-bad-exit=0", "--chdir=/"]
        return ["srun", *count, *habits, *extra, *self.agent(endpoint)]

    def _sbatch(self) -> list[str]:
        output = str(self._job_output).replace("%", "%%")
        return ["sbatch", "--parsable", "--wait", f"--output={output}", *self._extra]

    def _script(self, endpoint: str) -> str:
        options = ["job-name=slsdist", f"nodes={self.hosts}", "ntasks-per-node=1", "chdir=/", "no-requeue"]
        options += [f"{key}={value}" for key, value in self._job.items()]
        if not any(argument.startswith(_CPU_OPTIONS) for argument in self._extra):
            options.append("exclusive")  # otherwise an agent and all its workers would get one core
        lines = ["#!/bin/sh", *(f"#SBATCH --{option}" for option in options)]
        return "\n".join([*lines, "exec " + shlex.join(self._srun(endpoint, [])), ""])

    def preview(self) -> str:
        if self._batch:
            return f"{shlex.join(self._sbatch())} <<'SCRIPT'\n{self._script(self.likely_endpoint())}SCRIPT"
        return shlex.join(self._srun(self.likely_endpoint(), self._extra))

    def start(self, endpoint: str) -> None:
        self.publish_keys()
        self._queued = self._batch
        if self._batch:
            self.spawn(self._sbatch(), stdin=self._script(endpoint).encode())
        else:
            self.spawn(self._srun(endpoint, self._extra))

    def _job_id(self) -> str | None:
        match = re.search(r"^(\d+)(;\S+)?$", self.printed(), re.MULTILINE) if self._batch else None
        return match[1] if match else None

    def waiting(self, *, first: bool) -> str | None:
        job = self._job_id()
        if self._queued and job and time.monotonic() >= self._next_poll:
            state = _state(job)
            self._queued = state in (None, "PENDING", "CONFIGURING")
            self._next_poll = time.monotonic() + QUEUE_POLL_SECONDS
        return f"Slurm job {job} is in the queue" if self._queued and job else None

    def printed(self) -> str:
        with contextlib.suppress(OSError):
            return super().printed() + self._job_output.read_text(errors="replace")[-4_096:]
        return super().printed()

    def stop(self, grace: float) -> None:
        if not self._batch or self._process is None:
            return super().stop(grace)
        deadline = time.monotonic() + 5.0  # a Ctrl-C may come before sbatch has said which job to cancel
        while not self._job_id() and self.exit_code() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        if job := self._job_id():
            self._await_end(job, grace)
            _ask(["scancel", job])
        super().stop(0.0)

    def _await_end(self, job: str, grace: float) -> None:
        """Let the job end by itself, so that the accounts show it as completed. sbatch is slow to notice."""
        deadline = time.monotonic() + grace
        while time.monotonic() < deadline and _state(job) == "RUNNING":
            time.sleep(0.5)

    def close(self) -> None:
        if self._batch:
            self._job_output.unlink(missing_ok=True)
        super().close()


def _state(job: str) -> str | None:
    return _ask(["squeue", "--noheader", "--format=%T", f"--jobs={job}"])


def _ask(command: Sequence[str]) -> str | None:
    """What a Slurm command prints, or None if Slurm does not answer."""
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=5, check=False).stdout.strip()
    except (OSError, subprocess.TimeoutExpired):
        return None
