"""The lock on a run directory."""

import subprocess
import sys
from pathlib import Path

from slsdist.records.lock import is_live

FORKS = """
import os, pathlib, sys
from slsdist.records.lock import Lock
lock = Lock(pathlib.Path("run"))
if not os.fork():
    print("forked", flush=True)
sys.stdin.read()
"""


def test_the_lock_dies_with_its_process_though_a_forked_child_lives_on():
    with subprocess.Popen([sys.executable, "-c", FORKS], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"forked\n"
        assert is_live(Path("run"))
        parent.kill()
        parent.wait()
        assert not is_live(Path("run"))
