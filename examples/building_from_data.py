"""From a week of logged data to control: four rooms keep a comfort band by thermometers, a forecast and a tariff."""

import numpy as np
from scipy.linalg import expm

import slsdist

rooms, dt, day = 4, 1800.0, 48  # seconds; steps
rng = np.random.default_rng(0)

# The real building, which the controller never sees. Each room has its air and its wall, in kelvin, and a heater in kW.
doors = np.eye(rooms, k=1) + np.eye(rooms, k=-1)
flows = np.kron(np.eye(rooms), [[-0.46, 0.4], [0.4, -0.4]])  # kW/K
flows += 0.03 * np.kron(doors - np.diag(doors.sum(axis=1)), [[1, 0], [0, 0]])
capacity = np.tile([1.5e3, 2e4], rooms)[:, None]  # kJ/K
true_A = expm(dt * flows / capacity)
true_B = np.linalg.solve(flows / capacity, true_A - np.eye(2 * rooms)) @ (np.kron(np.eye(rooms), [[1], [0]]) / capacity)


def building(x, kilowatts, outside):
    return true_A @ x + true_B @ (kilowatts + 0.06 * outside + rng.normal(0, 0.02, rooms))


hours = np.arange(10 * day) / 2
outside = 278 - 5 * np.cos((hours - 3) * np.pi / 12) + 3 * np.sin(hours / 17)
tariff = np.where((hours % 24 >= 7) & (hours % 24 < 21), 0.35, 0.15)  # for a kWh

# For a week, air and wall are logged while the heaters are switched at random. The weather counts as one more input.
heating = rng.choice([0.0, 1.8], (7 * day // 4, rooms)).repeat(4, axis=0)
logged = [np.full(2 * rooms, 293.0)]
for kilowatts, weather in zip(heating, outside, strict=False):
    logged.append(building(logged[-1], kilowatts, weather))
fit = slsdist.fit_model(logged, np.column_stack([heating, outside[: 7 * day]]), state_sizes=2, input_sizes=[1, 1, 1, 2])
B = fit.system.B.toarray()
forecast = np.outer(outside, B[:, -1]) + fit.offset

# From then on only the air is measured, to 0.1 K, and one reading in ten is lost.
air = np.kron(np.eye(rooms), [1, 0])
model = slsdist.System(fit.system.A, B[:, :-1], 2, 1, C=air, sensor_noise=0.1, process_noise=fit.noise)
comfort = slsdist.Constraints(input_min=0, input_max=2.5, output_min=293, output_max=296, output_penalty=1.0)
occupants = np.array([0.1, 0.0, 0.2, 0.0])  # kW, of which the controller is not told
settings = {"mpc.horizon": day}

x, bill, temperatures = logged[-1], 0.0, []
with slsdist.Controller(
    model, "dlmpc", cost=slsdist.Cost(Q=0, R=0.01), constraints=comfort, settings=settings, processes=0
) as controller:
    controller.reset(estimate=x)  # the last logged state, since the walls are far from rest
    for t in range(7 * day, 9 * day):
        readings = np.where(rng.random(rooms) < 0.1, np.nan, air @ x + rng.normal(0, 0.1, rooms))
        prices = np.outer(tariff[t : t + day], np.full(rooms, dt / 3600))
        kilowatts = controller.step(readings, disturbance=forecast[t : t + day], input_price=prices)
        wall_error = np.abs(controller.estimate - x)[1::2].max()
        x = building(x, kilowatts + occupants, outside[t])
        bill += prices[0] @ kilowatts
        temperatures.append(air @ x)

settled = np.array(temperatures[day // 4 :])
print(f"after six hours the air stays between {settled.min():.1f} and {settled.max():.1f} K")
print(f"two days cost {bill:.2f}; the walls, with no thermometer, are known to {wall_error:.2f} K")
