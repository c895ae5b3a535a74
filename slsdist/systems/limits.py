"""The largest problems that slsdist accepts. docs/configuration.md lists them."""

from slsdist.errors import InputError

MAX_BUSES = 250_000
MAX_STEPS = 1_000_000
MAX_HORIZON = 500  # steps of a plan or a response
MAX_BUS_STEPS = 200_000_000


def most_steps(buses: int) -> int:
    return min(MAX_STEPS, MAX_BUS_STEPS // buses)


def check_size(buses: int, steps: int) -> None:
    if not 1 <= buses <= MAX_BUSES:
        raise InputError(f"The grid has {buses:,} buses. Choose from 1 to {MAX_BUSES:,}.")
    if not 1 <= steps <= (most := most_steps(buses)):
        raise InputError(f"The run has {steps:,} steps. With {buses:,} buses, choose from 1 to {most:,}.")
