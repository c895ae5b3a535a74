"""Benchmarks from the literature. The plants and limits are their authors'; what a docstring does not name is ours."""

from collections.abc import Iterator

import numpy as np

from benchmarks.corpus.families import area_rates
from benchmarks.corpus.problem import Problem, plain, sampled


def four_tanks(*, minimum_phase: bool) -> Problem:
    """Johansson (2000), The quadruple-tank process, at his two operating points. Each pump has a tank above its own."""
    area = np.array([28, 32, 28, 32])
    outlet = np.array([0.071, 0.057, 0.071, 0.057])
    level = np.array([12.4, 12.7, 1.8, 1.4] if minimum_phase else [12.6, 13.0, 4.8, 4.9])
    volts, pump, valve = (3.0, (3.33, 3.35), (0.7, 0.6)) if minimum_phase else (3.15, (3.14, 3.29), (0.43, 0.34))
    outflow = outlet * np.sqrt(981 / (2 * level))
    A = (np.eye(4, k=2) - np.eye(4)) * outflow / area[:, None]
    B = np.array([[valve[0], 0], [0, valve[1]], [0, 1 - valve[1]], [1 - valve[0], 0]]) * pump / area[:, None]
    order = [0, 2, 1, 3]
    A, B = sampled(A[np.ix_(order, order)], B[order], 5.0)
    gains = np.linalg.solve(np.eye(4) - A, B)
    steady = np.linalg.solve(gains[::2], [1.5, 0.0])
    return plain(
        f"four tanks, {'' if minimum_phase else 'not '}minimum phase",
        A,
        B,
        150,
        state_sizes=[2, 2],
        input_sizes=[1, 1],
        Q=[1, 0, 1, 0],
        R=0.1,
        reference=gains @ steady,
        steady=steady,
        input_min=-volts,
        input_max=volts,
        state_min=-level[order],
        state_max=20 - level[order],
    )


def power_network() -> Problem:
    """Riverso and Ferrari-Trecate (2012), HYCON2 benchmark: power network system, scenario 1, with its load steps.

    Here the loads are not announced, so the powers that they call for have no weight.
    """
    links = np.diag([4.0, 2.0, 2.0], 1) + np.diag([4.0, 2.0, 2.0], -1)
    rates, commands, loads = area_rates(
        inertia=2 * np.array([12.0, 10, 8, 8]),
        damping=[0.7, 0.9, 0.9, 0.7],
        droop=[0.05, 0.0625, 0.08, 0.08],
        turbine=[0.65, 0.4, 0.3, 0.6],
        ties=links - np.diag(links.sum(axis=1)),
    )
    own = rates * np.kron(np.eye(4), np.ones((4, 4)))
    A, held = sampled(own, np.hstack([commands, loads, rates - own]), 1.0)
    B, E, ties = np.hsplit(held, [4, 8])
    load = np.zeros((80, 4))
    for step, area, change in ((5, 0, 0.15), (15, 1, -0.15), (20, 2, 0.12), (40, 2, -0.12), (40, 3, 0.28)):
        load[step:, area] += change
    most = np.array([0.5, 0.65, 0.65, 0.55])
    angles = np.tile([0.1, np.inf, np.inf, np.inf], 4)
    return plain(
        "HYCON2 power network",
        A + ties,
        B,
        len(load),
        state_sizes=[4] * 4,
        input_sizes=[1] * 4,
        Q=np.tile([500, 0.01, 0, 0], 4),
        R=10.0,
        input_min=-most,
        input_max=most,
        state_min=-angles,
        state_max=angles,
        E=E,
        load=load,
        holding=np.eye(4),
    )


def oscillating_masses() -> Problem:
    """Wang and Boyd (2010), Fast model predictive control using online optimization, with their weights and noise."""
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    tensions = np.zeros((6, 3))
    for actuator, pair in enumerate(([0, 1], [2, 4], [3, 5])):
        tensions[pair, actuator] = 1, -1
    rates = np.kron(np.eye(6), [[0, 1], [0, 0]]) + np.kron(springs, [[0, 0], [1, 0]])
    A, B = sampled(rates, np.kron(tensions, [[0], [1]]), 0.5)
    far = np.tile([4.0, np.inf], 6)
    return plain(
        "oscillating masses",
        A,
        B,
        100,
        state_sizes=[2] * 6,
        input_sizes=[1, 0, 1, 1, 0, 0],
        input_min=-0.5,
        input_max=0.5,
        state_min=-far,
        state_max=far,
        noise=np.kron(np.random.default_rng(0).uniform(-0.5, 0.5, (100, 6)), [0, 1]),
    )


def unstable_aircraft() -> Problem:
    """The AFTI-16 of Kapasouris, Athans and Stein, with the limits of Bemporad, Casavola and Mosca (1997)."""
    A = [[-0.0151, -60.5651, 0, -32.174], [-0.0001, -1.3411, 0.9929, 0], [0.00018, 43.2541, -0.86939, 0], [0, 0, 1, 0]]
    B = [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]]
    attack = np.array([np.inf, 0.5, np.inf, np.inf])
    given = {"Q": [0, 100, 0, 100], "R": 0.01, "start": [0, 0, 0, -10], "state_min": -attack, "state_max": attack}
    return plain("AFTI-16 aircraft", *sampled(A, B, 0.05), 80, input_min=-25, input_max=25, **given)


def citation() -> Problem:
    """The Cessna Citation of Maciejowski (2002), Predictive control with constraints, as it climbs by 400 m."""
    A = [[-1.2822, 0, 0.98, 0], [0, 0, 1, 0], [-5.4293, 0, -1.8366, 0], [-128.2, 128.2, 0, 0]]
    pitch = np.array([np.inf, 0.349, np.inf, np.inf])
    given = {"Q": [0, 1, 0, 1], "reference": [0, 0, 0, 400], "state_min": -pitch, "state_max": pitch}
    limits = {"input_min": -0.262, "input_max": 0.262, "rate": 0.524 * 0.5}
    return plain("Cessna Citation", *sampled(A, [[-0.3], [0], [-17], [0]], 0.5), 50, **given, **limits)


def published() -> Iterator[Problem]:
    yield from (four_tanks(minimum_phase=each) for each in (True, False))
    yield from (make() for make in (power_network, oscillating_masses, unstable_aircraft, citation))
