"""Networks of nonlinear subsystems. The arguments are there to be varied.

Those that name GRAMPC-D have the models of its examples (Burk, Völz and Graichen, 2022, github.com/grampc-d/grampc-d),
and do-mpc's are from github.com/do-mpc/do-mpc.
"""

import itertools

import casadi
import numpy as np

from benchmarks.corpus.nonlinear.problem import AHEAD, Problem, Sensors, function, runge_kutta, symbols, wave


def _inflows(flows):
    """Into each of a row of subsystems, from the flows to the next."""
    return casadi.vertcat(0, flows) - casadi.vertcat(flows, 0)


def _interleaved(*parts):
    return casadi.vec(casadi.horzcat(*parts).T)


def _torricelli(head, smoothing):
    return head * (head**2 + smoothing**2) ** -0.25 * np.sqrt(2 * 9.81)


def water_tanks(level=2.0, drain=0.01):
    """GRAMPC-D's four tanks. The first has the only pump, and the last has the drain and the target."""
    x, u = symbols(4, 1)
    flows = casadi.vertcat(u, 0, 0, -drain)
    for i, j in ((0, 1), (0, 2), (1, 3), (2, 3)):
        flow = 0.005 * _torricelli(x[i] - x[j], 0.01)
        flows[i] -= flow
        flows[j] += flow
    return Problem(
        function(x, u, x + 0.25 * flows / 0.1),
        start=0.5,
        steps=80,
        Q=[0, 0, 0, 1],
        R=0.1,
        input_min=0,
        input_max=0.2,
        state_max=3,
        reference=[np.nan] * 3 + [level],
        steady_input=drain,
        subsystems=(1, [1, 0, 0, 0]),
    )


def oscillators(count=3, coupling=1.0, seed=0):
    """GRAMPC-D's Van der Pol oscillators, each pulled towards its neighbours."""
    x, u = symbols(2 * count, count)
    pull = coupling * _inflows(-casadi.diff(x[0::2]))

    def rates(x):
        return _interleaved(x[1::2], (1 - x[0::2] ** 2) * x[1::2] - x[0::2] + pull + u)

    start = np.kron(np.random.default_rng(seed).uniform(-1, 1, count), [1, 0])
    return Problem(
        function(x, u, runge_kutta(rates, x, 0.1)),
        start,
        steps=60,
        Q=1,
        R=0.1,
        input_min=-1,
        input_max=1,
        subsystems=count,
    )


def smart_grid(count=5, load=0.4, seed=0):
    """GRAMPC-D's generators and loads, joined by the sines of their angles. Only the frequency has a weight."""
    generators = np.arange(count) % 2 == 0
    x, u = symbols(2 * count, int(generators.sum()))
    injected = casadi.sparsify(casadi.DM(np.eye(count)[:, generators])) @ u - load * ~generators
    acceleration = injected + _inflows(-casadi.sin(casadi.diff(x[0::2]))) - 0.2 * x[1::2]
    frequency = x[1::2] + 0.2 * acceleration
    start = np.kron(np.random.default_rng(seed).uniform(-0.5, 0.5, count), [1, 0])
    return Problem(
        function(x, u, _interleaved(x[0::2] + 0.2 * frequency, frequency)),
        start,
        steps=50,
        Q=[0, 1] * count,
        R=0,
        input_change=0.1,
        input_min=-1,
        input_max=1,
        reference=[np.nan, 0] * count,
        subsystems=(2, generators.astype(int)),
    )


def three_tanks(levels=(0.4, 0.2), noise=0.002):
    """do-mpc's three tanks. The one in the middle has no pump and no sensor."""
    x, u = symbols(3, 2)
    between = 5e-5 * _torricelli(-casadi.diff(x), 1e-3)
    flows = _inflows(between) + casadi.vertcat(u[0], 0, u[1] - 4e-5 * casadi.sqrt(2 * 9.81 * x[2]))
    return Problem(
        function(x, u, x + flows / 0.00154),
        start=[0.1, 0.08, 0.06],
        steps=60,
        Q=[1, 0, 1],
        R=0,
        input_change=1e5,
        input_min=0,
        input_max=1e-4,
        state_min=0,
        state_max=0.6,
        reference=[levels[0], np.nan, levels[1]],
        subsystems=(1, [1, 0, 1]),
        sensors=Sensors(np.eye(3)[[0, 2]], sensor_noise=noise, process_noise=noise / 4),
    )


def vehicles(count=4, radius=3.0, clearance=1.0, penalty=None, seed=0):
    """Points on a circle cross to its other side, and every pair keeps apart."""
    x, u = symbols(4 * count, 2 * count)
    position, speed = casadi.vertsplit(casadi.reshape(x, 4, count), 2)
    push = casadi.reshape(u, 2, count)
    following = casadi.vec(casadi.vertcat(position + 0.2 * speed + 0.02 * push, speed + 0.2 * push))
    pairs = itertools.combinations(range(count), 2)
    distances = casadi.vertcat(*(casadi.sumsqr(position[:, i] - position[:, j]) for i, j in pairs))
    angles = 2 * np.pi * np.arange(count) / count + np.random.default_rng(seed).uniform(-0.25, 0.25, count)
    start = radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles, 0 * angles]).ravel()
    return Problem(
        function(x, u, following),
        start,
        steps=45,
        Q=[1, 1, 0.1, 0.1] * count,
        R=0.1,
        input_min=-1,
        input_max=1,
        reference=-start,
        g=function(x, u, distances),
        lower=clearance**2,
        penalty=penalty,
        subsystems=count,
    )


def platoon(count=5, speed=22.0, headway=0.8):
    """Cars with drag speed up. Each keeps a gap that grows with its speed, and with its way to brake."""
    x, u = symbols(2 * count, count)
    position, v = x[0::2], x[1::2]
    following = _interleaved(position + 0.5 * v, v + 0.5 * (u - 4e-4 * v**2))
    spare = -casadi.diff(position) - headway * v[1:] - (v[1:] ** 2 - v[:-1] ** 2) / 12
    start = np.column_stack([-20.0 * np.arange(count), np.full(count, 15.0)]).ravel()
    return Problem(
        function(x, u, following),
        start,
        steps=40,
        Q=[0, 1] * count,
        R=0,
        input_change=2,
        input_min=-4,
        input_max=2,
        reference=[np.nan, speed] * count,
        g=function(x, u, spare),
        lower=5,
        subsystems=count,
    )


def heat_pumps(count=6, rating=0.9, cold=2.0, seed=0):
    """Houses on one feeder buy heat cheaply. A pump gives less the colder it is outside, and the harder it runs."""
    x, u = symbols(count, count)
    outside = casadi.SX.sym("p")
    rng = np.random.default_rng(seed)
    heat = (3.2 + 0.08 * outside) * u * (1 - 0.08 * u)
    following = x + rng.uniform(0.25, 0.35, count) * heat - rng.uniform(0.03, 0.04, count) * (x - outside)
    return Problem(
        function(x, u, outside, following + 0.02 * _inflows(-casadi.diff(x))),
        start=20.5,
        steps=36,
        Q=0,
        R=0.01,
        input_min=0,
        input_max=3,
        state_min=19.5,
        state_max=23,
        shared=rating * count,
        input_price=np.tile(wave(0.3, 0.15, 24, 18), count),
        stock_value=0.3,
        parameters=wave(cold, 4, 24, 15),
        subsystems=count,
    )


def batteries(count=5, rating=0.5, loss=0.1):
    """Batteries with losses trade through one transformer."""
    x, u = symbols(count, count)
    losses = loss * np.linspace(0.5, 1.5, count)
    return Problem(
        function(x, u, x + u - losses * u**2),
        start=1.5,
        steps=32,
        Q=0,
        R=0.01,
        input_min=-1,
        input_max=1,
        state_min=0,
        state_max=np.linspace(2, 4, count),
        input_price=np.tile(wave(50, 20, 16), count),
        stock_value=50,
        shared=rating * count,
        subsystems=count,
    )


def reactors(count=3, temperature=350.0):
    """Stirred tanks in series with an exothermic reaction, in mol/l and K. The reference is open-loop unstable."""
    x, u = symbols(2 * count, count)
    concentration, inside = x[0::2], x[1::2]
    reaction = 7.2e10 * casadi.exp(-8750 / inside) * concentration
    feed = 0.8 + 0.2 * casadi.vertcat(1, concentration[:-1])
    rates = _interleaved(feed - concentration - reaction, 350 - inside + 209 * reaction + 2.09 * (u - inside))
    return Problem(
        function(x, u, x + 0.03 * rates),
        start=[0.85, 324] * count,
        steps=40,
        Q=[0, 1] * count,
        R=0,
        input_change=0.05,
        input_min=270,
        input_max=330,
        state_max=[np.inf, temperature + 2] * count,
        reference=[np.nan, temperature] * count,
        subsystems=count,
    )


def pendulums(count=5, start=2.4, torque=6.0):
    """Joined by springs, with angles from upright."""
    x, u = symbols(2 * count, count)
    angle, speed = x[0::2], x[1::2]
    rates = _interleaved(speed, 5 * casadi.sin(angle) + _inflows(-casadi.sin(casadi.diff(angle))) - 0.2 * speed + u)
    return Problem(
        function(x, u, x + 0.1 * rates),
        np.kron(start * np.cos(np.arange(count)), [1, 0]),
        steps=50,
        Q=1,
        R=0.1,
        input_min=-torque,
        input_max=torque,
        subsystems=count,
    )


def formation(count=4, spacing=1.5, turn=0.03):
    """Unicycles follow a leader at a distance. The leader's goal moves, and the cost is all in residuals."""
    x, u = symbols(3 * count, 2 * count)
    goal = casadi.SX.sym("p", 2)
    east, north, heading = (x[k::3] for k in range(3))
    rates = _interleaved(u[0::2] * casadi.cos(heading), u[0::2] * casadi.sin(heading), u[1::2])
    gaps = casadi.hypot(casadi.diff(east), casadi.diff(north)) - spacing
    start = np.column_stack([-2.0 * np.arange(count), 0.4 * np.cos(np.arange(count)), np.zeros(count)]).ravel()
    angle = turn * np.arange(AHEAD)
    return Problem(
        function(x, u, x + 0.2 * rates),
        start,
        steps=40,
        Q=0,
        R=0.05,
        input_min=[0, -1] * count,
        input_max=[2, 1] * count,
        residuals=function(x, u, goal, casadi.vertcat(x[:2] - goal, gaps)),
        parameters=0.2 / turn * np.column_stack([np.sin(angle), 1 - np.cos(angle)]),
        subsystems=count,
    )


def water_mains(count=4, lift=0.04):
    """Pumps fill a row of reservoirs against their levels. A soft limit is on each one's power, and demand varies."""
    x, u = symbols(count, count)
    demand = casadi.SX.sym("p")
    drawn = casadi.vertcat(u[1:], 0) + demand * np.linspace(0.5, 1, count)
    power = u * (1 + lift * x) + 0.3 * u**3
    return Problem(
        function(x, u, demand, x + 0.5 * (u - drawn)),
        start=3,
        steps=36,
        Q=0,
        R=0.02,
        input_min=0,
        input_max=2,
        state_min=1,
        state_max=5,
        input_price=np.tile(wave(1, 0.6, 24, 17), count),
        stock_value=2 * np.arange(1, count + 1),
        g=function(x, u, power),
        upper=2.2,
        penalty=3.0,
        parameters=wave(0.3, 0.15, 24, 9),
        subsystems=count,
    )


def epidemic(count=6, contact=0.5, seed=0):
    """Towns in a row cut their contacts, at a cost, so that no share of the infected passes what hospitals take."""
    x, u = symbols(2 * count, count)
    susceptible, infected = x[0::2], x[1::2]
    caught = contact * (1 - u) * susceptible * (infected + 0.1 * _inflows(-casadi.diff(infected)))
    first = np.random.default_rng(seed).uniform(0.0, 0.04, count)
    return Problem(
        function(x, u, _interleaved(susceptible - caught, 0.85 * infected + caught)),
        start=np.column_stack([1 - first, first]).ravel(),
        steps=40,
        Q=0,
        R=1,
        input_min=0,
        input_max=0.8,
        state_max=[np.inf, 0.1] * count,
        subsystems=count,
    )


def dc_microgrid(count=5, power=3.0, seed=0):
    """Converters hold a line at 48 V, while loads of constant power, which are foreseen, come and go."""
    x, u = symbols(count, count)
    loads = casadi.SX.sym("p", count)
    switched = np.random.default_rng(seed).uniform(20, 100, (AHEAD // 8, count)).repeat(8, axis=0)
    return Problem(
        function(x, u, loads, x + 0.2 * (u - power * loads / x + _inflows(-casadi.diff(x)))),
        start=46.0,
        steps=32,
        Q=1,
        R=0,
        input_change=0.5,
        input_min=0,
        input_max=8,
        reference=np.full(count, 48.0),
        parameters=switched,
        subsystems=count,
    )


def heat_exchangers(count=4, supply=90.0):
    """Each valve's flow of hot water warms a stream, which goes on to the next. Flow and temperature multiply."""
    x, u = symbols(count, count)
    upstream = casadi.vertcat(15, x[:-1])
    wanted = np.linspace(30, 65, count)
    return Problem(
        function(x, u, x + 0.2 * (upstream - x) + 0.3 * u * (supply - x)),
        start=15.0,
        steps=30,
        Q=1,
        R=0,
        input_change=200,
        input_min=0,
        input_max=1,
        reference=wanted,
        state_max=wanted + 0.5,
        subsystems=count,
    )


def motorway(count=5, arrivals=0.06, start=0.7):
    """Ramps are metered so that queues stay short, on a road whose flow falls beyond half of its jam density."""
    x, u = symbols(2 * count, count)
    density, queue = x[0::2], x[1::2]
    leaving = 0.8 * density * (1 - density)
    entering = casadi.vertcat(0.1, 0.7 * leaving[:-1])
    return Problem(
        function(x, u, _interleaved(density + entering - leaving + u, queue + arrivals - u)),
        start=[start, 0.2] * count,
        steps=40,
        Q=0,
        R=0,
        input_change=20,
        input_min=0,
        input_max=0.15,
        state_min=0,
        state_max=[0.9, 1.0] * count,
        state_price=[1.0, 0.5] * count,
        subsystems=count,
    )


def tethered_drones(count=4, tether=1.5, spread=3.0):
    """Drones with drag fly to goals further apart than the tethers between them allow. Those may stretch, at a cost."""
    x, u = symbols(4 * count, 2 * count)
    position, speed = casadi.vertsplit(casadi.reshape(x, 4, count), 2)
    push = casadi.reshape(u, 2, count) - 0.3 * speed * casadi.repmat(casadi.sqrt(casadi.sum1(speed**2) + 0.01), 2)
    goals = np.column_stack([spread * np.arange(count), 3 + (-1.0) ** np.arange(count), np.zeros((count, 2))])
    return Problem(
        function(x, u, casadi.vec(casadi.vertcat(position + 0.2 * speed, speed + 0.2 * push))),
        start=np.kron(np.arange(count), [1, 0, 0, 0]),
        steps=40,
        Q=0,
        R=0.1,
        input_min=-3,
        input_max=3,
        residuals=function(x, u, x - goals.ravel()),
        g=function(x, u, casadi.sum1(casadi.diff(position, 1, 1) ** 2).T),
        upper=tether**2,
        penalty=2.0,
        subsystems=count,
    )


NETWORKS = [
    water_tanks,
    oscillators,
    smart_grid,
    three_tanks,
    vehicles,
    platoon,
    heat_pumps,
    batteries,
    reactors,
    pendulums,
    formation,
    water_mains,
    epidemic,
    dc_microgrid,
    heat_exchangers,
    motorway,
    tethered_drones,
]
