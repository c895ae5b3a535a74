"""Ordinary problems, run with no settings and judged against centralized MPC with a long horizon.

Only `judging` imports slsdist. `python -m benchmarks.corpus` runs them all, and docs/results.md has the figures.
"""
