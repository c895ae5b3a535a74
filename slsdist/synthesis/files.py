"""Reads back a saved response."""

import os
from pathlib import Path

from slsdist.arrays import Sparse
from slsdist.errors import InputError
from slsdist.io.arrayfile import read_arrays
from slsdist.synthesis.finite import FiniteResponse
from slsdist.synthesis.output_feedback import PARTS, OutputResponse
from slsdist.synthesis.responses import FORMAT, FirResponse, InfiniteResponse, Response
from slsdist.systems.files import system_from_arrays
from slsdist.systems.system import System, with_sensors


def load_response(path: str | os.PathLike[str]) -> Response:
    """The response that `Response.save` wrote.

    Args:
        path: an .npz file.
    """
    arrays = read_arrays(Path(path))
    try:
        if arrays["format"] > FORMAT:
            raise InputError(f"it has format {arrays['format']}, newer than this slsdist reads")
        kind = str(arrays["kind"])
        cost = float(arrays["cost"])
        if kind == FiniteResponse.kind:
            return FiniteResponse(arrays["A"], arrays["B"], arrays["phi_x"], arrays["phi_u"], cost)
        system = system_from_arrays(arrays)
        if kind == InfiniteResponse.kind:
            return InfiniteResponse(system, arrays["F"], arrays["E"], arrays["to_x"], arrays["to_u"], cost)
        if kind == OutputResponse.kind:
            given = {
                name: arrays[name] for name in arrays.keys() & {"C", "sensor_sizes", "sensor_noise", "process_noise"}
            }
            sensors = System(system.A, system.B, system.state_sizes, system.input_sizes, **given).sensors
            sensed = with_sensors(system, sensors)
            xx, xy, ux, uy = (_taps(arrays[name], arrays["phi_xx"].shape[0] // system.n) for name in PARTS)
            return OutputResponse(sensed, xx, xy, ux, uy, cost)
        steps = arrays["phi_x"].shape[0] // system.n
        return FirResponse(system, _taps(arrays["phi_x"], steps), _taps(arrays["phi_u"], steps), cost)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not a response that slsdist can load ({error}). Give a file that save() wrote."
        ) from None


def _taps(stack: Sparse, steps: int) -> tuple[Sparse, ...]:
    rows = stack.shape[0] // max(1, steps)
    return tuple(stack[k * rows : (k + 1) * rows] for k in range(steps))
