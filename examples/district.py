"""Eight houses with heat pumps, and two batteries, share a feeder through a winter's day. Power is in kW."""

import casadi
import matplotlib.pyplot as plt
import numpy as np

import slsdist

HOUSES, BATTERIES, RATING = 8, 2, 11.0
hours = np.arange(48)
outside = 2 + 4 * np.cos(2 * np.pi * (hours - 15) / 24)
tariff = 0.22 + 0.12 * np.exp(-((hours % 24 - 8) ** 2) / 6) + 0.2 * np.exp(-((hours % 24 - 18) ** 2) / 8)

x = casadi.SX.sym("x", HOUSES + BATTERIES)  # temperatures in °C, and then charges in kWh
u = casadi.SX.sym("u", HOUSES + BATTERIES)
weather = casadi.SX.sym("outside")
room, charge = x[:HOUSES], x[HOUSES:]
pump, charging = u[:HOUSES], u[HOUSES:]
heat = (3.2 + 0.08 * weather) * pump * (1 - 0.08 * pump)  # less in the cold, and when it runs hard
warmer = 0.2 * heat - np.linspace(0.025, 0.04, HOUSES) * (room - weather)
f = casadi.Function("f", [x, u, weather], [x + casadi.vertcat(warmer, charging - 0.02 * charging**2)])


def each(house, battery):
    return [house] * HOUSES + [battery] * BATTERIES


feeder = slsdist.LinearConstraint(inputs=dict.fromkeys(range(HOUSES + BATTERIES), 1.0), lower=0.0, upper=RATING)
scenario = slsdist.Scenario(
    slsdist.System.from_casadi(f, state_sizes=1, input_sizes=1),
    steps=24,
    initial_state=each(20.5, 2.0),
    parameters=outside[:, None],
    cost=slsdist.Cost(Q=0.0, R=0.005, input_price=np.outer(tariff, each(1, 1))),
    constraints=slsdist.Constraints(
        input_min=each(0.0, -3.0), input_max=3.0, state_min=each(19.5, 0.0), state_max=each(23.0, 10.0), linear=[feeder]
    ),
)
run = slsdist.run(scenario, processes=0)  # the same bits as from a process for each bus, and much sooner
drawn = run.u.sum(axis=1)
print(f"the day costs {tariff[:24] @ drawn:.2f}; the feeder carries at most {drawn.max():.2f} kW")

figure, (prices, powers, rooms) = plt.subplots(3, sharex=True, figsize=(7, 6), layout="constrained")
prices.stairs(tariff[:24], baseline=None, label="tariff")
prices.stairs(tariff[:24] + run.prices[:, 0], baseline=None, ls="--", label="with the feeder's price")
prices.set(ylabel="price per kWh")
powers.stairs(drawn, baseline=None, label="feeder")
powers.stairs(run.u[:, HOUSES:].sum(axis=1), baseline=None, label="batteries")
powers.axhline(RATING, color="grey", ls=":", label="rating")
powers.set(ylabel="kW")
rooms.plot(run.x[:, :HOUSES], color="tab:red", alpha=0.5)
rooms.set(xlabel="hour", ylabel="rooms, °C")
for axes in (prices, powers):
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
figure.savefig("district.png")
