"""Four areas hold their frequency in a HELICS co-simulation. Each federate simulates an area and runs its node.

HELICS carries the physics, which is the angle of each area. The controllers talk over their own links.
It needs: pip install helics
"""

import multiprocessing

import helics
import numpy as np

import slsdist

AREAS, DT, STEPS, LOAD = 4, 0.25, 60, 0.3
INERTIA = np.array([4.0, 5.0, 3.0, 6.0])
DAMPING, TIE = 1.0, 2.0
LINKS = np.eye(AREAS, k=1) + np.eye(AREAS, k=-1)


def model():
    """Each area has an angle and a frequency, and its input is the power of a battery."""
    stiffness = TIE * (np.diag(LINKS.sum(axis=1)) - LINKS) / INERTIA[:, None]
    rates = np.kron(np.eye(AREAS), [[0, 1], [0, 0]]) - np.kron(stiffness, [[0, 0], [1, 0]])
    rates -= np.kron(np.diag(DAMPING / INERTIA), [[0, 0], [0, 1]])
    return slsdist.System(np.eye(2 * AREAS) + DT * rates, DT * np.kron(np.diag(1 / INERTIA), [[0], [1]]), 2, 1)


def federate(area):
    """Its frequency and its input at each step. Area 1 gains a load at step 5."""
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    simulator = helics.helicsCreateValueFederate(f"area{area}", info)
    own = simulator.register_global_publication(f"angle{area}", "double")
    neighbours = [simulator.register_subscription(f"angle{other}") for other in np.flatnonzero(LINKS[area])]
    angle = frequency = 0.0
    rows = []
    with slsdist.Node(f"areas/bus-{area}") as node:
        simulator.enter_executing_mode()
        for step in range(STEPS):
            own.publish(angle)
            simulator.request_time((step + 1) * DT)
            # A co-simulation waits for its federates, so the deadline can be long.
            (power,) = node.step([angle, frequency], step=step, deadline=60)
            rows.append((frequency, power))
            export = TIE * sum(angle - other.double for other in neighbours)
            surplus = power - export - DAMPING * frequency - LOAD * (area == 1 and step >= 5)
            angle, frequency = angle + DT * frequency, frequency + DT * surplus / INERTIA[area]
    simulator.disconnect()
    return rows


if __name__ == "__main__":
    problem = {"cost": slsdist.Cost(Q=[10, 10], R=0.1), "constraints": slsdist.Constraints(input_max=0.4)}
    addresses = {area: f"127.0.0.1:{5560 + area}" for area in range(AREAS)}
    slsdist.deploy(model(), "dlmpc", addresses=addresses, out="areas", **problem)
    broker = helics.helicsCreateBroker("zmq", "", f"--federates={AREAS}")
    with multiprocessing.get_context("spawn").Pool(AREAS) as pool:
        frequencies, powers = np.transpose(pool.map(federate, range(AREAS), chunksize=1))
    broker.wait_for_disconnect()
    print(f"the frequency dips by {-frequencies.min():.6f}; the batteries end at {powers[-1].sum():.6f}")
