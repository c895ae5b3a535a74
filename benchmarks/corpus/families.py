"""Seeded problems: each family of plants with each set of features."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from benchmarks.corpus.problem import Floats, Problem, plain, sampled

STEPS = 80


class Plant(NamedTuple):
    """problem: with no limit or disturbance. The masks are over the states.

    pushed: those on which noise acts. sensed: those with a sensor. watched: those that may get a bound.
    """

    problem: Problem
    pushed: Floats
    sensed: Floats
    watched: Floats


def _flows(rng: np.random.Generator, count: int) -> Floats:
    """Along a chain, with uneven links. They keep the total."""
    links = np.diag(rng.uniform(0.6, 1.4, count - 1), 1)
    links += links.T
    return links - np.diag(links.sum(axis=1))


def _alike(count: int, A: Floats, B: Floats, masks: list[list[int]], **given: object) -> Plant:
    sizes = {"state_sizes": [len(A) // count] * count, "input_sizes": [B.shape[1] // count] * count}
    return Plant(plain("", A, B, STEPS, **sizes | given), *(np.tile(mask, count) > 0 for mask in masks))


def masses(rng: np.random.Generator) -> Plant:
    """On springs, each with a force of its own."""
    count = int(rng.integers(3, 9))
    dt = rng.uniform(0.1, 0.3)
    springs = rng.uniform(0.1, 1.5) * (_flows(rng, count) - 0.5 * np.eye(count))
    A = np.kron(np.eye(count), [[1, dt], [0, rng.uniform(0.9, 1)]]) + np.kron(springs, [[0, 0], [dt, 0]])
    B = np.kron(np.eye(count), [[0], [dt]])
    start = np.kron(rng.uniform(-2, 2, count), [1, 0])
    return _alike(count, A, B, [[0, 1], [1, 0], [0, 1]], R=10 ** rng.uniform(-2, 1), start=start)


def carts(rng: np.random.Generator) -> Plant:
    """Each on its own, and far from where it should be."""
    count = int(rng.integers(2, 5))
    dt = rng.uniform(0.15, 0.5)
    A = np.kron(np.eye(count), [[1, dt], [0, 1]])
    B = np.kron(np.eye(count), [[dt**2 / 2], [dt]])
    goal = np.kron(rng.uniform(-20, 20, count), [1, 0])
    return _alike(count, A, B, [[0, 1], [1, 0], [0, 1]], R=10 ** rng.uniform(-1, 1), reference=goal)


def rooms(rng: np.random.Generator) -> Plant:
    """Air and a wall in each, in kelvin above the outside, with heaters in watts."""
    count = int(rng.integers(3, 7))
    A = np.kron(np.eye(count), [[0.88, 0.1], [0.02, 0.98]]) + np.kron(_flows(rng, count), [[0.02, 0], [0, 0]])
    B = np.kron(np.eye(count), [[rng.uniform(2e-4, 6e-4)], [0]])
    reference = np.repeat(rng.uniform(19, 21, count), 2)
    steady = np.linalg.lstsq(B, reference - A @ reference)[0]
    start = reference + rng.uniform(-4, 0, 2 * count)
    given = {"Q": np.tile([1, 0], count), "R": 10 ** rng.uniform(-7.5, -6), "reference": reference, "steady": steady}
    return _alike(count, A, B, [[1, 0], [1, 0], [0, 0]], start=start, **given)


def tanks(rng: np.random.Generator) -> Plant:
    """In a row, each leaking and with a pump."""
    count = int(rng.integers(3, 11))
    A = np.diag(rng.uniform(0.85, 0.99, count)) + 0.1 * _flows(rng, count)
    B = np.diag(rng.uniform(0.1, 0.5, count))
    reference = rng.uniform(1.5, 2, count)
    steady = np.linalg.solve(B, reference - A @ reference)
    given = {"R": 10 ** rng.uniform(-1, 1), "reference": reference, "steady": steady}
    return _alike(count, A, B, [[1], [1], [1]], start=reference + rng.uniform(-1.5, 1, count), **given)


def canal(rng: np.random.Generator) -> Plant:
    """Pools, of which only every other one has a gate, and only the levels at the gates count."""
    count = 2 * int(rng.integers(2, 5))
    gated = np.arange(count) % 2 == 0
    A = 0.99 * np.eye(count) + rng.uniform(0.05, 0.3) * _flows(rng, count)
    B = 0.2 * np.eye(count)[:, gated]
    sizes = {"state_sizes": [1] * count, "input_sizes": gated.astype(int).tolist()}
    problem = plain("", A, B, STEPS, Q=gated, R=10 ** rng.uniform(-1, 1), start=rng.normal(size=count), **sizes)
    return Plant(problem, np.ones(count, dtype=bool), gated, gated)


def area_rates(inertia, damping, droop, turbine, ties: Floats) -> tuple[Floats, Floats, Floats]:
    """Of each area's angle, frequency, power and valve; and the effects of the commands and of the loads."""
    governor = 0.1
    blocks = [
        [[0, 1, 0, 0], [0, -d / m, 1 / m, 0], [0, 0, -1 / t, 1 / t], [0, -1 / (r * governor), 0, -1 / governor]]
        for m, d, r, t in zip(inertia, damping, droop, turbine, strict=True)
    ]
    rates = scipy.linalg.block_diag(*blocks)
    rates[1::4, ::4] += ties / inertia[:, None]
    commands = np.kron(np.eye(len(ties)), [[0], [0], [0], [1 / governor]])
    return rates, commands, np.kron(np.diag(-1 / inertia), [[0], [1], [0], [0]])


def areas(rng: np.random.Generator) -> Plant:
    """Load-frequency control. A load acts on the frequency, and the input only on the governor."""
    count = int(rng.integers(2, 6))
    ranges = ((16, 24), (0.7, 0.9), (0.05, 0.08), (0.3, 0.7))
    rates, commands, loads = area_rates(*(rng.uniform(*each, count) for each in ranges), 2 * _flows(rng, count))
    # Each area is sampled with its neighbours' angles held, which keeps the model sparse.
    own = rates * np.kron(np.eye(count), np.ones((4, 4)))
    A, held = sampled(own, np.hstack([commands, loads, rates - own]), 0.5)
    B, E, ties = np.hsplit(held, [count, 2 * count])
    start = np.kron(rng.uniform(-0.1, 0.1, count), [1, 0, 0, 0])
    given = {"Q": np.tile([500, 500, 0, 0], count), "R": 10.0, "E": E, "holding": np.eye(count), "start": start}
    return _alike(count, A + ties, B, [[0, 1, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0]], **given)


def pendulums(rng: np.random.Generator) -> Plant:
    """Hanging, joined by springs, with no friction, and sampled fast."""
    count = int(rng.integers(3, 7))
    dt = rng.uniform(0.02, 0.05)
    A = np.kron(np.eye(count), [[1, dt], [-9.81 * dt, 1 - 9.81 * dt**2]])
    A += np.kron(rng.uniform(1, 5) * _flows(rng, count), [[0, 0], [dt, dt**2]])
    B = np.kron(np.eye(count), [[0], [dt]])
    start = np.kron(rng.uniform(-0.6, 0.6, count), [1, 0])
    return _alike(count, A, B, [[0, 1], [1, 0], [0, 1]], R=10 ** rng.uniform(-1, 0), start=start)


FAMILIES = (masses, carts, rooms, tanks, canal, areas, pendulums)
FEATURES = (
    "plain",
    "noise",
    "limits",
    "limits noise",
    "rates",
    "rates noise",
    "limits rates",
    "bounds",
    "limits bounds noise",
    "limits bounds push",
    "load",
    "load noise",
    "limits rates load",
    "sensors",
    "limits sensors",
    "load sensors",
)


def problem(family, features: str, seed: int = 0) -> Problem:
    """Each feature is sized by what the plant does under LQR, so that it matters and yet leaves the plant a way."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), FEATURES.index(features)])
    p, pushed, sensed, watched = family(rng)
    has = features.split()
    P = scipy.linalg.solve_discrete_are(p.A, p.B, np.diag(p.Q), np.diag(p.R))
    K = np.linalg.solve(np.diag(p.R) + p.B.T @ P @ p.B, p.B.T @ P @ p.A)
    free = p.close_loop(lambda x: p.steady - K @ (x - p.reference))
    effort = np.abs(free.u - p.steady).max()
    swing = np.abs(free.x - p.reference)
    kick = effort * np.abs(p.E[pushed]).max()  # what such an input or load does in a step
    changes = {"name": f"{family.__name__}: {features}"}
    if "limits" in has:
        room = rng.uniform(0.3, 0.6) * effort
        changes |= {"input_min": p.steady - room * rng.uniform(0.7, 1), "input_max": p.steady + room}
    if "rates" in has:
        changes["rate"] = np.full(len(p.R), rng.uniform(0.04, 0.15) * effort)
    if "bounds" in has:
        kept = watched if watched.any() else sensed
        room = np.where(kept, rng.uniform(0.5, 0.8) * swing[:, kept].max(), np.inf)
        changes |= {"state_min": p.reference - room, "state_max": p.reference + room}
    spread = kick * rng.uniform(0.03, 0.15) * np.where(pushed, 1.0, 0.01)
    if "noise" in has or "sensors" in has:
        changes["noise"] = spread * rng.normal(size=p.noise.shape)
    if "push" in has:
        changes["noise"] = np.zeros_like(p.noise)
        state = rng.choice(np.flatnonzero(pushed))
        changes["noise"][rng.integers(30, 50), state] = 0.6 * swing[:, pushed].max()
    if "load" in has:
        begun = np.arange(STEPS)[:, None] >= rng.integers(0, 40, p.E.shape[1])
        changes["load"] = begun * effort * rng.uniform(-0.2, 0.2, p.E.shape[1])
    if "sensors" in has:
        C = np.eye(len(p.A))[sensed]
        errors = np.full(len(C), rng.uniform(0.003, 0.02) * swing[:, sensed].max())
        changes |= {"C": C, "sensor_noise": errors, "process_noise": spread}
        changes["errors"] = errors * rng.normal(size=(STEPS, len(C)))
    return replace(p, **changes)


def seeded(seed: int = 0) -> Iterator[Problem]:
    return (problem(family, features, seed) for family in FAMILIES for features in FEATURES)
