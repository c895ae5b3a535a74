"""How long the quick commands take, beside an import of numpy. Usage: python benchmarks/startup.py"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

COMMAND = str(Path(sys.executable).with_name("slsdist"))


def seconds(*command: str) -> float:
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as run:
        seconds(COMMAND, "run", "--processes", "0", "--out", run)
        for arguments in (["--help"], ["status", run], ["logs", run]):
            ratios = [seconds(COMMAND, *arguments) / seconds(sys.executable, "-c", "import numpy") for _ in range(11)]
            print(f"{arguments[0]}: {median(ratios):.1f} times an import of numpy")
