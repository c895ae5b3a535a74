"""The oracle's automatic generation control, for Kundur's four machines in two areas, with no frequency bias."""

import numpy as np

DT = 1 / 16
RECHARGE_SECONDS = 15
FREQUENCY, SETPOINT, ENERGY = 1, 4, 6  # their places among a machine's states
AREA = np.array([0, 0, 1, 1])


def agc_inputs(problem, record):
    """Each machine's ramp and storage power, step by step."""
    droop, proportional, integrating = (problem.settings[f"agc.{key}"] for key in ("droop", "proportional", "integral"))
    ramp_max, rating = problem.input_max.reshape(4, 2).T
    same_area = np.equal.outer(AREA, AREA)
    share = ramp_max / (same_area @ ramp_max)
    integral = np.zeros(4)
    for t, x in enumerate(record.seen.reshape(problem.steps, 4, -1)):
        recharge = x[:, ENERGY] * 3600 / RECHARGE_SECONDS
        lent = problem.sent_before(record.applied, t)[1::2] - recharge
        exported = (record.tie_flow[t] - record.tie_flow[0]) * np.where(AREA == 0, 1, -1)
        error = share * (exported - same_area @ lent)
        following = integral - integrating * DT * error
        ramp = (following - proportional * error - x[:, SETPOINT]) / DT
        integral = np.where((np.abs(ramp) > ramp_max) & (ramp * error < 0), integral, following)
        yield np.column_stack([ramp, recharge - droop * rating * x[:, FREQUENCY]]).ravel()
