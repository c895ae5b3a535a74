"""Usage, from the repository's root: python -m benchmarks.corpus.nonlinear [NAME...]

It exits with 1 if any problem is not right.
"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks.corpus.nonlinear.judging import Verdict, judge
from benchmarks.corpus.nonlinear.networks import NETWORKS
from benchmarks.corpus.nonlinear.singles import SINGLES


def verdict_on(make) -> Verdict:
    return judge(make())


def main(*names: str) -> bool:
    chosen = [make for make in (*SINGLES, *NETWORKS) if make.__name__ in names or not names]
    right = 0
    with ProcessPoolExecutor() as pool:
        for make, verdict in zip(chosen, pool.map(verdict_on, chosen), strict=True):
            print("right" if verdict.right else "WRONG", f"{make.__name__}: {verdict}", flush=True)
            right += verdict.right
    print(f"{right} of {len(chosen)} are right.")
    return right == len(chosen)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
