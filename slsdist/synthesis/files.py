"""Reads back a saved response."""

import os
from pathlib import Path

from slsdist.errors import InputError
from slsdist.io.arrayfile import read_arrays
from slsdist.synthesis.finite import FiniteResponse
from slsdist.synthesis.responses import FORMAT, FirResponse, InfiniteResponse, Response
from slsdist.systems.files import system_from_arrays


def load_response(path: str | os.PathLike[str]) -> Response:
    """The response that `Response.save` wrote.

    Args:
        path: an .npz file.
    """
    arrays = read_arrays(Path(path))
    try:
        if arrays["format"] > FORMAT:
            raise InputError(f"it has format {arrays['format']}, newer than this slsdist reads")
        kind, cost = str(arrays["kind"]), float(arrays["cost"])
        if kind == FiniteResponse.kind:
            return FiniteResponse(arrays["A"], arrays["B"], arrays["phi_x"], arrays["phi_u"], cost)
        system = system_from_arrays(arrays)
        if kind == InfiniteResponse.kind:
            return InfiniteResponse(system, arrays["F"], arrays["E"], arrays["to_x"], arrays["to_u"], cost)
        steps = range(arrays["phi_x"].shape[0] // system.n)
        phi_x, phi_u = (
            tuple(arrays[name][k * rows : (k + 1) * rows] for k in steps)
            for name, rows in (("phi_x", system.n), ("phi_u", system.m))
        )
        return FirResponse(system, phi_x, phi_u, cost)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not a response that slsdist can load ({error}). Give a file that save() wrote."
        ) from None
