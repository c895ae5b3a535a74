import re
import subprocess
import sys

import pytest

from tests.support import ROOT

# What each example must print, and the range for each number in it.
OUTCOMES = {
    "building": (r"saves (\S+)%", 20, 90),
    "model_error": (r"completed, at (\S+) times", 0.9, 1.3),
    "pendulums": (r"after 6 s: (\S+) rad", 0, 1e-2),
    "python_control": (r"after 30 s: (\S+)", 0, 1e-2),
}


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_the_example_does_what_it_says(path):
    pattern, low, high = OUTCOMES[path.stem]
    printed = subprocess.check_output([sys.executable, "-W", "error::RuntimeWarning", path], text=True)
    numbers = re.findall(pattern, printed)
    assert numbers and all(low <= float(number) <= high for number in numbers), printed
