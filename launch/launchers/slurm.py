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
from dataclasses import dataclass

from slsdist.errors import InputError
from slsdist.launch.launchers.local import OUTPUT_BYTES
from slsdist.launch.launchers.network import Network, NetworkLauncher, remote_environment
from slsdist.launch.printing import remark

FIRST_POLL_SECONDS = 2.0
LONGEST_POLL_SECONDS = 60.0
_NOT_STARTED = ("PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "RESV_DEL_HOLD")

# Slurm takes any unambiguous start of a long option, and a short one may follow others that have no value, as in -vs.
_EXCLUSIVE = re.compile(r"--exclus")
_CPU_OPTION = re.compile(r"-[HOQvW]*[cs]|--(cpus-per-t|exclus|overs|minc)")
# srun takes these from the job, and would give an agent and all its workers the CPUs of a single task.
_PER_TASK = ("SLURM_CPUS_PER_TASK", "SRUN_CPUS_PER_TASK", "SLURM_TRES_PER_TASK", "SLURM_EXACT", "SLURM_EXCLUSIVE")


@dataclass(frozen=True)
class SlurmJob:
    """A job's number means something only on its own cluster, which is None for the default one."""

    number: str
    cluster: str | None

    @classmethod
    def from_sbatch(cls, printed: str) -> "SlurmJob | None":
        match = re.search(r"^(\d+)(?:;(\S+))?\n", printed, re.MULTILINE)
        return cls(match[1], match[2]) if match else None

    def state(self) -> tuple[str, str] | None:
        """The state and the reason for it, or None if Slurm does not say."""
        printed = self._ask("squeue", "--noheader", "--states=all", "--format=%T|%r", f"--jobs={self.number}")
        match = re.search(r"^\s*([A-Z_]+)\|(.*)", printed or "", re.MULTILINE)
        return (match[1], match[2].strip()) if match else None

    def cancel(self) -> bool:
        """Whether Slurm took the request."""
        return any(self._ask("scancel", self.number) is not None for _ in range(3))

    def command(self, program: str, *arguments: str) -> list[str]:
        return [program, *([f"--clusters={self.cluster}"] if self.cluster else []), *arguments]

    def _ask(self, program: str, *arguments: str) -> str | None:
        # Variables such as SQUEUE_PARTITION and SCANCEL_ACCOUNT are filters, which could hide this job.
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
        try:
            command = self.command(program, *arguments)
            done = subprocess.run(command, capture_output=True, text=True, timeout=5, env=environment)
        except (OSError, subprocess.TimeoutExpired):
            return None
        return None if done.returncode else done.stdout


class QueueWatch:
    """Asks less and less often whether a job has started. Its agents join without waiting for the answer."""

    def __init__(self, job: SlurmJob) -> None:
        self.job = job
        self._reason: str | None = f"Slurm job {job.number} is in the queue"
        self._pause = FIRST_POLL_SECONDS
        self._next_poll = 0.0

    def reason(self) -> str | None:
        """Why the job is waiting, or None once it has been seen to start. No answer changes nothing."""
        if self._reason and time.monotonic() >= self._next_poll:
            if answer := self.job.state():
                state, why = answer
                because = f" ({why})" if why not in ("", "None") else ""
                waits = state in _NOT_STARTED
                self._reason = f"Slurm job {self.job.number} is {state.lower()}{because}" if waits else None
            self._next_poll = time.monotonic() + self._pause
            self._pause = min(1.5 * self._pause, LONGEST_POLL_SECONDS)
        return self._reason


class SlurmLauncher(NetworkLauncher):
    """`job` has the partition, account and time of a new batch job, and `extra` the user's own arguments."""

    name = "slurm"

    def __init__(self, network: Network, nodes: int | None, job: Mapping[str, str], extra: Sequence[str]) -> None:
        super().__init__(network, network.site())
        self._batch = "SLURM_JOB_ID" not in os.environ
        self._job = job
        self._extra = extra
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
        self._watch: QueueWatch | None = None

    def _srun(self, endpoint: str, extra: Sequence[str]) -> list[str]:
        count = [f"--nodes={self.hosts}", f"--ntasks={self.hosts}", "--ntasks-per-node=1"]
        # When an agent dies the others live on, so that their heartbeats show which host it was.
        habits = ["--cpu-bind=none", "--overlap", "--kill-on-bad-exit=0", "--chdir=/"]
        if any(map(_EXCLUSIVE.match, extra)):
            habits.remove("--overlap")  # srun refuses the two together
        return ["srun", *count, *habits, *extra, *self.agent(endpoint)]

    def _sbatch(self) -> list[str]:
        # These are arguments because a line in the script would lose to a variable such as SBATCH_PARTITION.
        options = ["parsable", "wait", "job-name=slsdist", f"nodes={self.hosts}", "ntasks-per-node=1", "chdir=/"]
        options += ["no-requeue", "output=" + str(self._job_output).replace("%", "%%")]
        options += [f"{key}={value}" for key, value in self._job.items()]
        if not any(map(_CPU_OPTION.match, self._extra)):
            options.append("exclusive")  # otherwise an agent and all its workers would get one core
        return ["sbatch", *(f"--{option}" for option in options), *self._extra]

    def _script(self, endpoint: str) -> str:
        return f"#!/bin/sh\nunset {' '.join(_PER_TASK)}\nexec {shlex.join(self._srun(endpoint, []))}\n"

    def preview(self) -> str:
        if self._batch:
            return f"{shlex.join(self._sbatch())} <<'SCRIPT'\n{self._script(self.likely_endpoint())}SCRIPT"
        unset = [word for name in _PER_TASK if name in os.environ for word in ("-u", name)]
        return shlex.join([*(["env", *unset] if unset else []), *self._srun(self.likely_endpoint(), self._extra)])

    def start(self, endpoint: str) -> None:
        self.publish_keys()
        self._watch = None
        environment = remote_environment(_PER_TASK)
        if self._batch:
            self.spawn(self._sbatch(), environment=environment, stdin=self._script(endpoint).encode())
        else:
            self.spawn(self._srun(endpoint, self._extra), environment=environment)

    def _submitted(self) -> QueueWatch | None:
        """None until sbatch has said which job it made."""
        if self._batch and self._watch is None and (job := SlurmJob.from_sbatch(super().printed())):
            self._watch = QueueWatch(job)
        return self._watch

    def waiting(self, *, first: bool) -> str | None:
        return watch.reason() if (watch := self._submitted()) else None

    def printed(self) -> str:
        with contextlib.suppress(OSError):
            return super().printed() + self._job_output.read_text(errors="replace")[-OUTPUT_BYTES:]
        return super().printed()

    def stop(self, grace: float) -> None:
        if not self._batch or self._process is None:
            return super().stop(grace)
        deadline = time.monotonic() + 5.0  # a Ctrl-C may come before sbatch has said which job to cancel
        while not self._submitted() and self.exit_code() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        if watch := self._submitted():
            self._end(watch.job, grace)
        super().stop(0.0)

    def _end(self, job: SlurmJob, grace: float) -> None:
        # Let the job end by itself, so that the accounts show it as completed. sbatch is slow to notice.
        deadline = time.monotonic() + grace
        while time.monotonic() < deadline and (job.state() or ("",))[0] == "RUNNING":
            time.sleep(0.5)
        if not job.cancel() and self.exit_code() is None:
            remark(f"Warning: Slurm did not cancel the job. Run: {shlex.join(job.command('scancel', job.number))}")

    def close(self) -> None:
        if self._batch:
            self._job_output.unlink(missing_ok=True)
        super().close()
