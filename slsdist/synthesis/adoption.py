"""Makes a response of the user's into one that the workers can track with."""

import numpy as np
import scipy.sparse as sp

from slsdist.arrays import Floats, Sparse, owners, peak
from slsdist.errors import InputError
from slsdist.synthesis.responses import FirResponse, InfiniteResponse, Response, absolute_sums
from slsdist.systems.limits import MAX_HORIZON
from slsdist.systems.system import System
from slsdist.systems.units import rescaled

DIED_AWAY = 1e-10  # in natural units


def as_tracker(response: Response, system: System, units: Floats) -> FirResponse:
    """An infinite response is cut where nothing but rounding error is left of it."""
    if not isinstance(response, FirResponse | InfiniteResponse):
        raise InputError("A tracker is a response from synthesize, synthesize_infinite or synthesize_two_step.")
    if (response.system.n, response.system.m) != (system.n, system.m):
        raise InputError(
            f"The tracker is for {response.system}, and the plant is {system}. Synthesize it for this one."
        )
    if isinstance(response, FirResponse):
        return response
    inner = response.E
    phi_x = list[Sparse]()
    phi_u = list[Sparse]()
    x_units = units[: system.n]
    while peak(rescaled(response.to_x @ inner, 1 / x_units, x_units).data) > DIED_AWAY:
        if len(phi_x) == 4 * MAX_HORIZON:
            raise InputError(
                f"The tracker has not died away after {len(phi_x):,} steps. Weigh its states more heavily."
            )
        phi_x.append(response.to_x @ inner)
        phi_u.append(response.to_u @ inner)
        inner = response.F @ inner
    return FirResponse(response.system, tuple(phi_x), tuple(phi_u), response.cost)


def reach_of(response: FirResponse, system: System) -> int | None:
    """The most hops over which it acts; None if it joins subsystems that cannot talk at all."""
    of_state = owners(system.state_sizes)
    count = len(system)
    used = absolute_sums(response).tocoo()
    acts = np.concatenate([of_state, owners(system.input_sizes)])[used.row], of_state[used.col]
    left = sp.csr_array((used.data, acts), shape=(count, count)) > 0
    near = sp.eye_array(count, format="csr") > 0
    hops = 0
    while (left > near).nnz:
        if (further := (near + near @ system.communication) > 0).nnz == near.nnz:
            return None
        near = further
        hops = hops + 1
    return hops
