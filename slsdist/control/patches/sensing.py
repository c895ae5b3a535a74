"""What one bus is told in order to estimate its states.

The plant has *variables*, numbered for the whole system: the n states, the m inputs, the n entries of the operating
point, a constant disturbance on each input, and one on each state. The *filter's states* are the states, followed by
the disturbances that are estimated.
"""

from dataclasses import dataclass

from slsdist.arrays import Floats, Ints
from slsdist.systems.formulas import Formulas


@dataclass(frozen=True, eq=False)
class Sources:
    """Some signals that a bus needs: their numbers in ascending order, and the bus and the group that has each."""

    keys: Ints
    buses: Ints
    groups: Ints


@dataclass(frozen=True, eq=False)
class PatchFilter:
    """The k filter's states and q sensors within a bus's reach. What acts on them from beyond counts as noise.

    A: (k, k). C: (q, k). process_noise: (k,). sensor_noise: (q,). Both are standard deviations.
    usual_errors: (k,), a rough size of each error, as a unit. own: which of the k are the bus's.
    """

    A: Floats
    C: Floats
    process_noise: Floats
    sensor_noise: Floats
    usual_errors: Floats
    own: Ints


@dataclass(frozen=True, eq=False)
class Sensing:
    """For the centralized filter, the whole system is one bus.

    members, member_ids, member_groups: the buses within its reach.
    variables: the numbers of its own, in ascending order. estimated: those of its own filter's states.
    sensors, slopes: the numbers of its sensors, and of the entries in its rows of a nonlinear plant's Jacobian.
    reads: the variables that the next four depend on, and have a column for.
    dynamics, formulas: its rows of the plant; the first is zero if there is the second.
    offsets: what the constant disturbances add to those. readings: its rows of [C D].
    heard_sensors, heard_slopes: those of the `patch`. slope_places: where each of these lies in its flattened A.
    """

    bus: int
    members: Ints
    member_ids: Ints
    member_groups: Ints
    variables: Ints
    estimated: Ints
    sensors: Ints
    slopes: Ints
    reads: Sources
    dynamics: Floats
    formulas: Formulas | None
    offsets: Floats
    readings: Floats
    patch: PatchFilter
    heard_sensors: Sources
    heard_slopes: Sources
    slope_places: Ints
