"""Output-feedback SLS (Wang, Matni and Doyle, 2019): the four responses, and the controller that gives them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from slsdist.arrays import Floats, Sparse, as_floats, owners, peak
from slsdist.errors import InfeasibleError, InputError
from slsdist.synthesis.localized import (
    check_solver,
    check_timing,
    checked_problem,
    falling_back,
    is_distributed,
    warn_if_inexact,
)
from slsdist.synthesis.pieces import square_root, unmet_dynamics
from slsdist.synthesis.responses import Response, checked_disturbances, system_arrays
from slsdist.systems.specification import Cost, Specification
from slsdist.systems.system import System
from slsdist.systems.units import unit_near

PARTS = ("phi_xx", "phi_xy", "phi_ux", "phi_uy")


@dataclass(frozen=True, eq=False, repr=False)
class OutputResponse(Response):
    """The maps from disturbance w and sensor noise v to state and input, each T sparse matrices.

    Attributes:
        system: the plant, with its p sensors.
        phi_xx: (n, n), from w to x; the first is the identity.
        phi_xy: (n, p), from v to x; the first is zero.
        phi_ux: (m, n), from w to u.
        phi_uy: (m, p), from v to u.
        cost: the mean stage cost under the system's process and sensor noise.
    """

    kind = "output"
    system: System
    phi_xx: tuple[Sparse, ...]
    phi_xy: tuple[Sparse, ...]
    phi_ux: tuple[Sparse, ...]
    phi_uy: tuple[Sparse, ...]
    cost: float

    def __repr__(self) -> str:
        return f"OutputResponse({len(self.phi_xx)} steps, cost {self.cost:.6g})"

    @property
    def _C(self) -> Sparse:
        assert self.system.sensors
        return self.system.sensors.C

    @property
    def residual(self) -> float:
        A = self.system.A
        B = self.system.B
        C = self._C
        xx, xy, ux, uy = ([*taps, 0 * taps[0]] for taps in (getattr(self, name) for name in PARTS))
        unmet = [xx[0] - sp.eye_array(self.system.n), xy[0], ux[0] - uy[0] @ C]
        for k in range(len(self.phi_xx)):
            unmet += [xx[k + 1] - A @ xx[k] - B @ ux[k], xy[k + 1] - A @ xy[k] - B @ uy[k]]
            unmet += [xx[k + 1] - xx[k] @ A - xy[k + 1] @ C, ux[k + 1] - ux[k] @ A - uy[k + 1] @ C]
        return max(peak(sp.csr_array(each).data) for each in unmet)

    def controller(self) -> tuple[Sparse, Sparse, Sparse, Sparse]:
        """A, B, C and D of the controller from y to u, which is Phi_uy - Phi_ux Phi_xx^-1 Phi_xy and internally stable.

        Its state is the last T values of an inner signal, (n,), and of y.
        """
        n, p = self.phi_xy[0].shape
        steps = len(self.phi_xx)
        xx, xy, ux, uy = (sp.hstack([*taps[1:], 0 * taps[0]]) for taps in (getattr(self, name) for name in PARTS))
        inner = -sp.hstack([xx, xy], format="csr")
        first = sp.eye_array(steps * (n + p), n)
        shifts = [sp.eye_array(steps * size, k=-size) if steps > 1 else sp.csr_array((size, size)) for size in (n, p)]
        ageing = sp.block_diag(shifts)
        A = ageing + first @ inner
        B = sp.eye_array(steps * (n + p), p, k=-steps * n)
        return (
            sp.csr_array(A),
            sp.csr_array(B),
            sp.csr_array(sp.hstack([ux, uy]) + self.phi_ux[0] @ inner),
            self.phi_uy[0],
        )

    def simulate(self, disturbances: ArrayLike, noise: ArrayLike | None = None) -> tuple[Floats, Floats]:
        """Run the plant under the controller.

        Args:
            disturbances: (k, n). Row 0 is x(0), and row t is added to x(t).
            noise: (k, p), what is added to y; none if omitted.

        Returns:
            x, (k, n), and u, (k, m).
        """
        system = self.system
        F, G, H, J = self.controller()
        x = checked_disturbances(disturbances, system.n)
        v = np.zeros((len(x), J.shape[1])) if noise is None else as_floats(noise, "noise")
        if v.shape != (len(x), J.shape[1]):
            raise InputError(
                f"noise has shape {v.shape}. Give a row of {J.shape[1]} numbers for each of the {len(x)} steps."
            )
        u = np.zeros((len(x), system.m))
        state = np.zeros(F.shape[0])
        for t in range(len(x)):
            if t:
                x[t] += system.A @ x[t - 1] + system.B @ u[t - 1]
            y = self._C @ x[t] + v[t]
            u[t] = H @ state + J @ y
            state = F @ state + G @ y
        return x, u

    def _extent(self) -> tuple[int, int]:
        return self.system.n, len(self.phi_xx) + 5

    def _arrays(self) -> dict[str, Any]:
        sensors = self.system.sensors
        assert sensors
        arrays = {"C": sensors.C, "sensor_sizes": sensors.sizes, "sensor_noise": sensors.noise}
        arrays |= {} if sensors.process_noise is None else {"process_noise": sensors.process_noise}
        return system_arrays(self.system) | arrays | {name: sp.vstack(getattr(self, name)) for name in PARTS}


def synthesize_output_feedback(
    system: System, horizon: int = 20, *, locality: int | None = None, cost: Cost | None = None, solver: str = "auto"
) -> OutputResponse:
    """The four responses with the least H2 cost that end within `horizon` steps.

    Args:
        system: a plant with sensors C. Its `sensor_noise` and `process_noise` weigh the two sources.
        horizon: T, in steps.
        locality: in hops, for all four; no limit if omitted.
        cost: identity weights if omitted.
        solver: "centralized" is exact, and needs CVXPY. "distributed" is ADMM on rows and columns, which comes within
            1% of the optimum. "auto" is distributed for a localized problem with more than 200 states.

    References:
        Wang, Matni and Doyle (2019), A system-level approach to controller synthesis.
    """
    weights = checked_problem(system, locality, cost)
    check_timing(horizon)
    check_solver(solver)
    if not (sensors := system.sensors):
        raise InputError("Output feedback needs sensors. Give the System its C.")
    if sensors.D is not None:
        raise InputError("These responses are for readings with no term D u. Subtract it from yours, and leave D out.")
    n = system.n
    state_units = weights.sizes().units[:n]
    noise_units = np.r_[state_units, unit_near(abs(sensors.C) @ state_units)]
    if is_distributed(solver, system, locality):
        from slsdist.synthesis.distributed.output_feedback import minimise  # loading a response has no use for it

        with falling_back(solver, system):
            response = _response(system, *minimise(system, weights, horizon, locality, noise_units))
            warn_if_inexact(response)
            return response
    return _response(system, *_centralized(system, weights, horizon, locality, noise_units))


def _response(system: System, phi: Sparse, cost: float) -> OutputResponse:
    """From the stack of [xx xy; ux uy]."""
    height = system.n + system.m
    taps = [phi[k : k + height] for k in range(0, phi.shape[0], height)]
    first = slice(system.n)
    second = slice(system.n, None)
    xx, xy, ux, uy = (tuple(tap[i][:, j] for tap in taps) for i in (first, second) for j in (first, second))
    return OutputResponse(system, xx, xy, ux, uy, cost)


def _centralized(
    system: System, weights: Specification, horizon: int, locality: int | None, noise_units: Floats
) -> tuple[Sparse, float]:
    """The stack of [xx xy; ux uy], and its cost."""
    from slsdist.synthesis.convex import Taps, check_size, equal, least_squares  # CVXPY is optional

    sensors = system.sensors
    assert sensors
    check_size(system, "Output-feedback synthesis")
    n = system.n
    m = system.m
    p = len(sensors.noise)
    units = weights.sizes().units
    noise = sensors.assumed_noise(weights.sizes().state)
    near = sp.eye_array(len(system), format="csr")
    for _ in range(len(system) if locality is None else min(locality, len(system))):
        near = (near + near @ system.communication > 0).astype(np.float64)
    rows, columns = (np.r_[owners(system.state_sizes), owners(sizes)] for sizes in (system.input_sizes, sensors.sizes))
    allowed = sp.vstack([near[rows][:, columns]] * horizon, format="csr")
    phi = Taps(allowed, units, noise_units)

    # With each coefficient [xx xy; ux uy]: the dynamics hold down its columns, and their dual along its rows.
    now = sp.eye_array(horizon + 1, horizon)
    before = sp.eye_array(horizon + 1, horizon, k=-1)
    forward = phi.times(unmet_dynamics(system, horizon))
    backward = phi.times(sp.kron(now, sp.eye_array(n + m)), sp.vstack([sp.eye_array(n), -sensors.C]))
    backward -= phi.times(sp.kron(before, sp.eye_array(n + m)), sp.vstack([system.A, sp.csr_array((p, n))]))
    starts = np.zeros(((horizon + 1) * n, n + p)), np.zeros(((horizon + 1) * (n + m), n))
    for start in starts:
        start[:n, :n] = np.eye(n)
    root = sp.kron(sp.eye_array(horizon), square_root(sp.block_diag([weights.Q, weights.R])))
    output = phi.times(root, sp.diags_array(noise))
    achievable = [equal(forward, phi.entries, starts[0].ravel()), equal(backward, phi.entries, starts[1].ravel())]
    if (least := least_squares(output, phi.entries, achievable, "output-feedback")) is None:
        raise InfeasibleError(
            f"No output-feedback response of {horizon} steps meets the locality. Raise either, or add sensors."
        )
    return phi.value, least
