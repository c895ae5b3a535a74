"""Usage, from the repository's root: python -m benchmarks.corpus [SEED [WORDS OF A NAME]]

It exits with 1 if any problem is not right.
"""

# ruff: noqa: E402
from slsdist.errors import use_one_blas_thread

use_one_blas_thread(override=False)

import statistics
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks.corpus.families import seeded
from benchmarks.corpus.judging import Verdict, answer, judge
from benchmarks.corpus.problem import Problem
from benchmarks.corpus.published import published
from benchmarks.corpus.reference import Unsolved


def verdict_on(problem: Problem) -> Verdict | Unsolved:
    try:
        return judge(problem, answer(problem))
    except Unsolved as failure:
        return failure


def main(seed: str = "0", *words: str) -> bool:
    problems = [each for each in (*seeded(int(seed)), *published()) if all(word in each.name for word in words)]
    verdicts = {}
    with ProcessPoolExecutor() as pool:
        for problem, verdict in zip(problems, pool.map(verdict_on, problems), strict=True):
            if isinstance(verdict, Unsolved):
                print(f"void  {problem.name}: the reference ends with {verdict}", flush=True)
                continue
            print("right" if verdict.right else "WRONG", f"{problem.name}: {verdict}", flush=True)
            verdicts[problem] = verdict
    for sensed in (False, True):
        if found := [verdict for problem, verdict in verdicts.items() if (problem.C is not None) == sensed]:
            ratios = [verdict.ratio for verdict in found]
            print(
                f"{'With' if sensed else 'Without'} sensors, {sum(each.right for each in found)} of {len(found)} are "
                f"right. The median cost is {statistics.median(ratios):.3f}, and the worst {max(ratios):.3f}."
            )
    return all(verdict.right for verdict in verdicts.values())


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
