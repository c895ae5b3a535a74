"""A pytest plugin for `make mutate`, which has thousands of mutants to try.

It leaves out the tests that start processes, tries one case of every test before a second of any, and gives each mutant
only so much CPU time. So a survivor may be one that a longer run would have caught.
"""

import os
import time
from collections import Counter

import pytest

from tests import support

SECONDS = float(os.environ.get("SLSDIST_MUTANT_SECONDS", 15))
_DEADLINE = pytest.StashKey[float]()


def pytest_collection_modifyitems(config, items):
    seen = Counter()

    def turn(item):
        seen[item.originalname] += 1
        return seen[item.originalname]

    items.sort(key=turn)
    if "__mutmut_" in os.environ.get("MUTANT_UNDER_TEST", ""):
        config.stash[_DEADLINE] = time.process_time() + SECONDS


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item):
    """A true result says that the test has been dealt with."""
    return time.process_time() > item.config.stash.get(_DEADLINE, float("inf")) or None


@pytest.fixture(autouse=True)
def _no_processes(monkeypatch):
    def skip(*_, **__):
        pytest.skip("it starts a process")

    monkeypatch.setattr("slsdist.workers.runtime.runtime.ProcessBackend", skip)
    monkeypatch.setattr(support, "run_forked", skip)
    monkeypatch.setattr(support.subprocess, "Popen", skip)
