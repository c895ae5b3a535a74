"""Starts one agent per node with srun: directly inside an allocation, and from a batch job outside one.

The coordinator stays where the command was typed, so the results never depend on a shared filesystem.
"""

import contextlib
import os
import re
import shlex
import time
from collections.abc import Mapping, Sequence

from slsdist.errors import InputError
from slsdist.launch.launchers.network import Network, NetworkLauncher, remote_environment
from slsdist.launch.launchers.process import OUTPUT_BYTES
from slsdist.launch.launchers.slurm_job import QueueWatch, SlurmJob
from slsdist.launch.printing import remark

# Slurm takes any unambiguous start of a long option, and a short one may follow others that have no value, as in -vs.
_EXCLUSIVE = re.compile(r"--exclus")
_CPU_OPTION = re.compile(r"-[HOQvW]*[cs]|--(cpus-per-t|exclus|overs|minc)")
# srun takes these from the job, and would give an agent and all its workers the CPUs of a single task.
_PER_TASK = ("SLURM_CPUS_PER_TASK", "SRUN_CPUS_PER_TASK", "SLURM_TRES_PER_TASK", "SLURM_EXACT", "SLURM_EXCLUSIVE")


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
