"""A submitted Slurm job: what the queue says about it, and how to cancel it."""

import os
import re
import subprocess
import time
from dataclasses import dataclass

FIRST_POLL_SECONDS = 2.0
LONGEST_POLL_SECONDS = 60.0
_NOT_STARTED = ("PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "RESV_DEL_HOLD")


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
            done = subprocess.run(
                self.command(program, *arguments), capture_output=True, text=True, timeout=5, env=environment
            )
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
