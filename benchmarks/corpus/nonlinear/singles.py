"""Single plants, of the kinds that users of do-mpc and CasADi have. The arguments are there to be varied.

Those that name do-mpc have the numbers of its examples (Fiedler et al., 2023, github.com/do-mpc/do-mpc).
"""

from dataclasses import replace

import casadi
import numpy as np

from benchmarks.corpus.nonlinear.problem import AHEAD, Problem, Sensors, function, runge_kutta, symbols, wave


def battery_ohmic(loss=0.15, capacity=3.0, swing=15.0, period=16):
    """A battery whose loss grows with the square of its power trades against prices."""
    x, u = symbols(1, 1)
    return Problem(
        function(x, u, x + u - loss * u**2),
        start=capacity / 2,
        steps=3 * period,
        Q=0,
        R=0.01,
        input_min=-1,
        input_max=1,
        state_min=0,
        state_max=capacity,
        input_price=wave(50, swing, period),
        stock_value=50,
    )


def battery_efficiency(efficiency=0.9, capacity=4.0, swing=25.0):
    """A battery loses a fixed share on the way in and on the way out."""
    x, u = symbols(1, 1)
    stored = efficiency * casadi.fmax(u, 0) + casadi.fmin(u, 0) / efficiency
    price = wave(40, swing, 24, shift=18)
    problem = Problem(
        function(x, u, x + stored),
        start=1,
        steps=36,
        Q=0,
        R=0.01,
        input_min=-1,
        input_max=1,
        state_min=0,
        state_max=capacity,
        input_price=price,
        stock_value=30,
    )
    # Charging and discharging as two inputs. While the price is above zero, it never pays to do both at once.
    x, both = symbols(1, 2)
    smooth = replace(
        problem,
        f=function(x, both, x + efficiency * both[0] - both[1] / efficiency),
        input_min=0,
        input_price=np.hstack([price, -price]),
    )
    return replace(problem, smooth=smooth)


def rotor(lift=2e-4, start=1.0, height=2.0):
    """Thrust is the square of the rotor's speed, so its slope is zero at rest. It must still spin up and climb."""
    x, u = symbols(2, 1)
    rates = casadi.vertcat(x[1], lift * u**2 - 9.81)
    hover = np.sqrt(9.81 / lift)
    return Problem(
        function(x, u, x + 0.05 * rates),
        start=[start, 0],
        steps=50,
        Q=1,
        R=1e-4,
        input_min=0,
        input_max=1.8 * hover,
        reference=[height, 0],
        steady_input=hover,
    )


def dead_band(band=1.0, level=4.0, a=0.9):
    """A valve does nothing until its input passes a dead band. It must open beyond that to reach the reference."""
    x, u = symbols(1, 1)
    following = a * x + (1 - a) * casadi.fmax(u - band, 0)
    return Problem(
        function(x, u, following),
        start=0,
        steps=30,
        Q=1,
        R=0.01,
        input_min=0,
        input_max=10,
        reference=[level],
        steady_input=band + level,
    )


def free_speed(speed=20.0, offset=1.0, mass=1400.0):
    """A car changes lane, and its tyre model divides by the speed. NaN leaves the speed free; it does not mean zero."""
    x, u = symbols(5, 2)
    _, heading, forward, sideways, yaw_rate = casadi.vertsplit(x)
    front = 6e4 * (u[1] - casadi.atan((sideways + 1.2 * yaw_rate) / forward))
    rear = -7e4 * casadi.atan((sideways - 1.5 * yaw_rate) / forward)
    rates = casadi.vertcat(
        forward * casadi.sin(heading) + sideways * casadi.cos(heading),
        yaw_rate,
        u[0] + sideways * yaw_rate,
        (front + rear) / mass - forward * yaw_rate,
        (1.2 * front - 1.5 * rear) / 2300,
    )
    return Problem(
        function(x, u, x + 0.05 * rates),
        start=[0, 0, speed, 0, 0],
        steps=40,
        Q=[1, 1, 0, 0.1, 0.1],
        R=[0.1, 10],
        input_min=[-3, -0.4],
        input_max=[3, 0.4],
        reference=[offset, 0, np.nan, 0, 0],
    )


def collision(distance=2.0, lane=0.1, clearance=0.5):
    """Two robots swap places, and their squared distance is a state with a lower bound."""
    x, u = symbols(9, 4)
    dt = 0.2
    first = x[0:2] + dt * x[2:4] + dt**2 / 2 * u[0:2]
    second = x[4:6] + dt * x[6:8] + dt**2 / 2 * u[2:4]
    following = casadi.vertcat(first, x[2:4] + dt * u[0:2], second, x[6:8] + dt * u[2:4], casadi.sumsqr(first - second))
    start = [-distance, lane, 0, 0, distance, -lane, 0, 0, 4 * (distance**2 + lane**2)]
    goal = [distance, lane, 0, 0, -distance, -lane, 0, 0, np.nan]
    return Problem(
        function(x, u, following),
        start,
        steps=40,
        Q=[1, 1, 0.1, 0.1] * 2 + [0],
        R=0.1,
        input_min=-1,
        input_max=1,
        reference=goal,
        state_min=[-np.inf] * 8 + [clearance**2],
    )


def bioreactor(feed=200.0, volume=120.0, most_biomass=3.7):
    """do-mpc's fed-batch culture, which is paid for its product."""
    x, u = symbols(4, 1)

    def rates(x):
        biomass, substrate, product, liquid = casadi.vertsplit(x)
        growth = 0.02 * substrate / (0.05 + substrate + substrate**2 / 5)
        dilution = u / liquid
        eaten = (growth / 0.5 + 0.004 / 1.2) * biomass
        return casadi.vertcat(
            (growth - dilution) * biomass,
            dilution * (feed - substrate) - eaten,
            0.004 * biomass - dilution * product,
            u,
        )

    return Problem(
        function(x, u, runge_kutta(rates, x, 1.0, 4)),
        start=[1, 0.5, 0, volume],
        steps=100,
        Q=0,
        R=0,
        input_min=0,
        input_max=0.2,
        state_min=[0, -0.01, 0, 0],
        state_max=[most_biomass, np.inf, 3, np.inf],
        input_change=1,
        state_price=[0, 0, -1, 0],
    )


def stirred_tank(wanted=0.9, start=(0.8, 0.5, 134.14, 130.0)):
    """do-mpc's van de Vusse reactor, which is to hold a concentration of its product."""
    x, u = symbols(4, 2)
    flow, heat = casadi.vertsplit(u)

    def rates(x):
        a, b, inside, jacket = casadi.vertsplit(x)
        main = 1.287e12 * casadi.exp(-9758.3 / (inside + 273.15))
        side = 9.043e9 * casadi.exp(-8560 / (inside + 273.15))
        released = -4.2 * main * a + 11 * main * b + 41.85 * side * a**2
        exchanged = 866.88 * (jacket - inside)
        return casadi.vertcat(
            flow * (5.1 - a) - main * a - side * a**2,
            main * (a - b) - flow * b,
            (released + exchanged / 10.01) / (0.9342 * 3.01) + flow * (130 - inside),
            (heat - exchanged) / 10,
        )

    return Problem(
        function(x, u, runge_kutta(rates, x, 0.005, 2)),
        start,
        steps=50,
        Q=[0, 1, 0, 0],
        R=0,
        input_min=[5, -8500],
        input_max=[100, 0],
        reference=[np.nan, wanted, np.nan, np.nan],
        state_min=[0.1, 0.1, 50, 50],
        state_max=[2, 2, 140, 140],
        input_change=[1e-5, 2.5e-10],
    )


def nearly_empty_tank(level=0.02, noise=0.05, outlet=0.1, seed=0):
    """A tank drains by the root of its level, which a trickle keeps above zero. Noisy readings must not take the
    estimate below the bound of zero, where f is undefined."""
    x, u = symbols(1, 1)
    holding = outlet * np.sqrt(level)
    return Problem(
        function(x, u, x + u - outlet * casadi.sqrt(x)),
        start=2,
        steps=80,
        Q=1,
        R=1,
        input_min=0.7 * holding,
        input_max=0.3,
        reference=[level],
        steady_input=holding,
        state_min=0,
        sensors=Sensors(np.eye(1), sensor_noise=noise, process_noise=noise, seed=seed),
    )


def two_link_arm(reach=(0.8, -0.5), payload=1.0, invert=False):
    """An arm's accelerations come from its mass matrix, by `solve` or `inv` in an MX function."""
    x, u = symbols(4, 2, casadi.MX)
    coupling = payload * casadi.cos(x[1])
    mass = casadi.blockcat([[3 + 2 * coupling, 1 + coupling], [1 + coupling, 1.5]])
    swing = payload * casadi.sin(x[1]) * casadi.vertcat(x[3] * (2 * x[2] + x[3]), -(x[2] ** 2))
    torque = u + swing - 0.5 * x[2:]
    acceleration = casadi.inv(mass) @ torque if invert else casadi.solve(mass, torque)
    return Problem(
        function(x, u, x + 0.1 * casadi.vertcat(x[2:], acceleration)),
        start=0,
        steps=40,
        Q=[10, 10, 1, 1],
        R=0.1,
        input_min=-5,
        input_max=5,
        reference=[*reach, 0, 0],
    )


def integrator_step(damping=1.0, start=(1.0, 0.0), dt=0.2):
    """A Van der Pol oscillator is sampled by CasADi's fixed-step Runge-Kutta integrator."""
    x, u = symbols(2, 1)
    rates = casadi.vertcat(x[1], damping * (1 - x[0] ** 2) * x[1] - x[0] + u)
    integrator = casadi.integrator(
        "step", "rk", {"x": x, "p": u, "ode": rates}, 0, dt, {"number_of_finite_elements": 2}
    )
    x, u = symbols(2, 1, casadi.MX)
    return Problem(function(x, u, integrator(x0=x, p=u)["xf"]), start, steps=30, Q=1, R=0.1, input_min=-1, input_max=1)


def lookup_table(method="linear", speed=2.5):
    """A vehicle's drag is a table over its speed, read by `casadi.interpolant`."""
    speeds = np.linspace(-1, 5, 7)
    drag = casadi.interpolant("drag", method, [speeds], 0.2 * speeds + 0.1 * speeds * np.abs(speeds))
    x, u = symbols(1, 1, casadi.MX)
    return Problem(
        function(x, u, x + 0.2 * (u - drag(x))),
        start=0.5,
        steps=30,
        Q=1,
        R=0.1,
        input_min=0,
        input_max=3,
        reference=[speed],
        steady_input=float(drag(speed)),
    )


def fishing(start=(0.5, 0.7)):
    """do-mpc's predators and prey, with the share of the fleet that fishes in place of its switch."""
    x, u = symbols(2, 1)

    def rates(x):
        return casadi.vertcat(x[0] * (1 - x[1] - 0.4 * u), x[1] * (x[0] - 1 - 0.2 * u))

    return Problem(
        function(x, u, runge_kutta(rates, x, 0.3, 2)),
        start,
        steps=50,
        Q=1,
        R=0,
        input_change=1,
        input_min=0,
        input_max=1,
        state_min=0,
        state_max=[2, np.inf],
        reference=[1, 1],
    )


def bicycle_on_a_circle(radius=3.0, speed=1.5, dt=0.1):
    """do-mpc's kinematic bicycle follows a point that goes round. The point is a parameter of the residuals."""
    x, u = symbols(4, 2)
    p = casadi.SX.sym("p", 2)
    slip = casadi.atan(casadi.tan(u[0]) / 2)

    def rates(x):
        return casadi.vertcat(
            x[3] * casadi.cos(x[2] + slip), x[3] * casadi.sin(x[2] + slip), x[3] / 0.3 * casadi.sin(slip), u[1]
        )

    angle = speed / radius * dt * np.arange(AHEAD)
    return Problem(
        function(x, u, runge_kutta(rates, x, dt)),
        start=[0, -0.5, 0, 0.1],
        steps=60,
        Q=0,
        R=[0.1, 0.01],
        input_min=[-0.6, -5],
        input_max=[0.6, 5],
        residuals=function(x, u, p, x[:2] - p),
        parameters=radius * np.column_stack([np.sin(angle), 1 - np.cos(angle)]),
    )


def cart_pole(tilt=0.6, force=12.0, track=1.2):
    """An unstable pole is caught, within a short track and a limit on the force's rate."""
    x, u = symbols(4, 1)

    def rates(x):
        sine, cosine = casadi.sin(x[1]), casadi.cos(x[1])
        push = (u + 0.1 * sine * (0.5 * x[3] ** 2 - 9.81 * cosine)) / (1 + 0.1 * sine**2)
        return casadi.vertcat(x[2], x[3], push, (9.81 * sine - cosine * push) / 0.5)

    return Problem(
        function(x, u, runge_kutta(rates, x, 0.05)),
        start=[-0.6, tilt, 0, 0],
        steps=70,
        Q=[1, 5, 0.1, 0.1],
        R=0.01,
        input_min=-force,
        input_max=force,
        input_rate=force,
        state_min=[-track, *[-np.inf] * 3],
        state_max=[track, *[np.inf] * 3],
    )


def motor_at_its_power(power=4.0, speed=6.0):
    """Torque times speed is limited, which binds state and input together."""
    x, u = symbols(1, 1)
    return Problem(
        function(x, u, x + 0.2 * (u - 0.01 * x**2)),
        start=0,
        steps=40,
        Q=1,
        R=0.05,
        input_min=-3,
        input_max=3,
        reference=[speed],
        steady_input=0.01 * speed**2,
        g=function(x, u, x * u),
        upper=power,
    )


def pump_at_rest(demand=0.3, swing=2.0):
    """A pump's flow is the square of its speed. It starts at rest, where that has no slope, and pays for its speed."""
    x, u = symbols(1, 1)
    return Problem(
        function(x, u, x + u**2 - demand),
        start=2.5,
        steps=40,
        Q=0,
        R=0,
        input_change=0.5,
        input_min=0,
        input_max=1,
        state_min=1,
        state_max=4,
        input_price=wave(3, swing, 20),
        stock_value=3,
    )


SINGLES = [
    battery_ohmic,
    battery_efficiency,
    rotor,
    dead_band,
    free_speed,
    collision,
    bioreactor,
    stirred_tank,
    nearly_empty_tank,
    two_link_arm,
    integrator_step,
    lookup_table,
    fishing,
    bicycle_on_a_circle,
    cart_pole,
    motor_at_its_power,
    pump_at_rest,
]
