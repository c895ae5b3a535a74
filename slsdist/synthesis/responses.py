"""System responses as objects: the maps Phi_x and Phi_u from disturbance to state and input.

Time is counted from the step at which a disturbance shows in the state, so Phi_x[0] is the identity.
"""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from slsdist.arrays import Floats, Sparse, as_floats, peak
from slsdist.errors import InputError
from slsdist.io.arrayfile import write_arrays
from slsdist.synthesis.demands import disturbance_bounds, error_bounds
from slsdist.synthesis.fir import EXACT
from slsdist.systems.modes import spectral_radius
from slsdist.systems.system import System

FORMAT = 1


class Response(ABC):
    """What every kind of system response can do. `cost` is the value of the objective that it minimises."""

    kind: ClassVar[str]
    cost: float

    @property
    @abstractmethod
    def residual(self) -> float:
        """The size of Delta, the amount by which the response fails the achievability constraint."""

    def is_achievable(self, tolerance: float = EXACT) -> bool:
        """Whether some controller gives exactly this response: the residual is at most `tolerance`."""
        return self.residual <= tolerance

    @abstractmethod
    def simulate(self, disturbances: ArrayLike) -> tuple[Floats, Floats]:
        """Run the plant under the response's controller.

        Args:
            disturbances: (k, n). Row 0 is x(0), and row t is added to x(t).

        Returns:
            x, (k, n), and u, (k, m).
        """

    @abstractmethod
    def _extent(self) -> tuple[int, int]:
        """The number of states, and a number of steps that shows the whole response."""

    @abstractmethod
    def _arrays(self) -> dict[str, Any]: ...

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file at `path`, for `load_response`."""
        write_arrays(Path(path), {"format": FORMAT, "kind": self.kind, "cost": self.cost} | self._arrays())

    def plot(self, path: str | os.PathLike[str], state: int = 0) -> None:
        """Draw the closed loop's answer to a unit disturbance.

        Args:
            path: a .png, .svg or .pdf file.
            state: the one that is disturbed, counted from 0.
        """
        from slsdist.synthesis.picture import draw_impulse  # matplotlib is slow to import

        n, steps = self._extent()
        if not 0 <= state < n:
            raise InputError(f"There is no state {state}. They count from 0 to {n - 1}.")
        impulse = np.zeros((steps, n))
        impulse[0, state] = 1.0
        draw_impulse(*self.simulate(impulse), state, Path(path))


def checked_disturbances(disturbances: ArrayLike, n: int) -> Floats:
    w = as_floats(disturbances, "disturbances")
    if w.ndim != 2 or w.shape[1] != n:
        raise InputError(f"disturbances has shape {w.shape}. Give one row of {n} numbers per step.")
    return w


def system_arrays(system: System) -> dict[str, Any]:
    arrays = {"A": system.A, "B": system.B, "state_sizes": system.state_sizes, "input_sizes": system.input_sizes}
    return arrays | {"communication": system.communication, "ids": system.ids, "names": system.names or ()}


@dataclass(frozen=True, eq=False, repr=False)
class FirResponse(Response):
    """A response that ends after T steps.

    Attributes:
        system: the plant.
        phi_x: T sparse matrices, (n, n).
        phi_u: T sparse matrices, (m, n).
        cost: the objective's value.
    """

    kind = "fir"
    system: System
    phi_x: tuple[Sparse, ...]
    phi_u: tuple[Sparse, ...]
    cost: float

    def __repr__(self) -> str:
        verdict = "exact" if self.is_achievable() else f"residual {self.residual:.3g}, certified: {self.certified}"
        return f"FirResponse({len(self.phi_x)} steps, cost {self.cost:.6g}, {verdict})"

    @property
    def residual(self) -> float:
        """The largest column sum of |Delta| over all steps: its gain on absolutely summable signals."""
        return float(self._unmet().sum(axis=0).max())

    def _unmet(self) -> Sparse:
        """The sum of |Delta| over all steps."""
        A = self.system.A
        B = self.system.B
        sums = abs(self.phi_x[0] - sp.eye_array(self.system.n))
        for x, u, following in zip(self.phi_x, self.phi_u, [*self.phi_x[1:], 0 * self.phi_x[0]], strict=True):
            sums += abs(following - A @ x - B @ u)
        return sums

    def error_gain(self, model_error: tuple[Any, Any]) -> float:
        """The certificate of robust stability. Below 1, the controller stabilizes every plant within the bounds.

        That holds even for errors that vary in time. It is the spectral radius of E_A sum |Phi_x| + E_B sum |Phi_u|
        + sum |Delta|.

        Args:
            model_error: bounds on the errors in the entries of A and of B, as `synthesize` takes them.
        """
        return spectral_radius(_gains(self, error_bounds(model_error, self.system)))

    def worst_case(self, disturbance_max: Any, model_error: tuple[Any, Any] | None = None) -> tuple[Floats, Floats]:
        """The largest that each state, (n,), and each input, (m,), can get. It needs an exact response.

        Args:
            disturbance_max: the most that is added to each state in a step.
            model_error: as `synthesize` takes it. The result is then an upper bound for every such plant, and is
                infinite if `error_gain` is not below 1.
        """
        if not self.is_achievable(1e-5):
            raise InputError("This response has a residual, so its coefficients are not the closed loop's.")
        given = disturbance_bounds(disturbance_max, self.system)
        bounds = given if model_error is None else estimate_bounds(self, given, error_bounds(model_error, self.system))
        peaks = np.full(self.system.n + self.system.m, np.inf) if bounds is None else absolute_sums(self) @ bounds
        return peaks[: self.system.n], peaks[self.system.n :]

    @property
    def certified(self) -> bool:
        """Whether the controller is proved stabilizing: by the small-gain theorem, if the residual is below 1."""
        return self.residual < 1.0

    def simulate(self, disturbances: ArrayLike) -> tuple[Floats, Floats]:
        system = self.system
        horizon = len(self.phi_x)
        x = checked_disturbances(disturbances, system.n)
        u = np.zeros((len(x), system.m))
        estimates = np.zeros_like(x)
        for t in range(len(x)):
            if t:
                x[t] += system.A @ x[t - 1] + system.B @ u[t - 1]
            lags = range(min(t + 1, horizon))
            estimates[t] = x[t] - sum(self.phi_x[k] @ estimates[t - k] for k in lags[1:])
            u[t] = sum(self.phi_u[k] @ estimates[t - k] for k in lags)
        return x, u

    def _extent(self) -> tuple[int, int]:
        return self.system.n, len(self.phi_x) + 5

    def _arrays(self) -> dict[str, Any]:
        return system_arrays(self.system) | {"phi_x": sp.vstack(self.phi_x), "phi_u": sp.vstack(self.phi_u)}


@dataclass(frozen=True, eq=False, repr=False)
class InfiniteResponse(Response):
    """A response that decays for ever: Phi_x[k] = to_x F^k E and Phi_u[k] = to_u F^k E, all sparse.

    Attributes:
        system: the plant.
        F: (s, s), block diagonal, with one small stable block per subsystem.
        E: (s, n).
        to_x: (n, s).
        to_u: (m, s).
        cost: the H2 cost.
    """

    kind = "infinite"
    system: System
    F: Sparse
    E: Sparse
    to_x: Sparse
    to_u: Sparse
    cost: float

    def __repr__(self) -> str:
        return f"InfiniteResponse({self.F.shape[0]} controller states, cost {self.cost:.6g})"

    @property
    def residual(self) -> float:
        start = self.to_x @ self.E - sp.eye_array(self.system.n)
        step = self.to_x @ self.F - self.system.A @ self.to_x - self.system.B @ self.to_u
        return max(peak(start.data), peak(step.data))

    def coefficients(self, k: int) -> tuple[Sparse, Sparse]:
        """Phi_x[k], (n, n), and Phi_u[k], (m, n), at the step `k`."""
        inner = self.E
        for _ in range(k):
            inner = self.F @ inner
        return self.to_x @ inner, self.to_u @ inner

    def simulate(self, disturbances: ArrayLike) -> tuple[Floats, Floats]:
        system = self.system
        x = checked_disturbances(disturbances, system.n)
        u = np.zeros((len(x), system.m))
        inner = np.zeros(self.F.shape[0])
        for t in range(len(x)):
            if t:
                x[t] += system.A @ x[t - 1] + system.B @ u[t - 1]
            inner += self.E @ (x[t] - self.to_x @ inner)  # the estimate of the disturbance
            u[t] = self.to_u @ inner
            inner = self.F @ inner
        return x, u

    def _extent(self) -> tuple[int, int]:
        return self.system.n, 30

    def _arrays(self) -> dict[str, Any]:
        return system_arrays(self.system) | {"F": self.F, "E": self.E, "to_x": self.to_x, "to_u": self.to_u}


def response_of_stack(system: System, phi: Sparse, cost: float) -> FirResponse:
    """From [Phi_x[0]; Phi_u[0]; Phi_x[1]; ...]."""
    n = system.n
    width = system.n + system.m
    starts = range(0, phi.shape[0], width)
    phi_x = tuple(phi[k : k + n] for k in starts)
    phi_u = tuple(phi[k + n : k + width] for k in starts)
    return FirResponse(system, phi_x, phi_u, cost)


def absolute_sums(response: FirResponse) -> Sparse:
    """The sum of |[Phi_x; Phi_u]| over all steps."""
    return sp.vstack([sum(map(abs, response.phi_x)), sum(map(abs, response.phi_u))], format="csr")


def _gains(response: FirResponse, errors: Sparse | None) -> Sparse:
    return sp.csr_array(response._unmet() if errors is None else response._unmet() + errors @ absolute_sums(response))


def estimate_bounds(response: FirResponse, bounds: Floats, errors: Sparse | None = None) -> Floats | None:
    """The most that the controller's disturbance estimates can reach; None if nothing bounds them.

    They are the disturbances, within `bounds`, plus what the residual and the `errors` in [A B] make of the
    earlier estimates. So their bound b solves b = bounds + G b, with the G of `error_gain`.
    """
    gains = _gains(response, errors)
    if not spectral_radius(gains) < 1:
        return None
    amplified: Floats = sp.linalg.spsolve(sp.csc_matrix(sp.eye_array(len(bounds)) - gains), bounds)
    return np.maximum(amplified, bounds)
