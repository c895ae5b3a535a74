"""All that a node knows of the plant and of its methods. It is stored, so a change to it needs a new format."""

from dataclasses import dataclass

from slsdist.arrays import Floats, Ints
from slsdist.control.patches.model import BusModel
from slsdist.control.settings import ControllerSettings
from slsdist.control.step.arguments import Signature
from slsdist.systems.bus_specification import BusSpecification


@dataclass(frozen=True)
class SiteSettings:
    """What all nodes have alike. Two whose settings differ do not work together.

    rounds: of an agreement. machines: as in a `Design`. constrains_states: whether a linear constraint reads one.
    starts_wide: whether the filters can take their first estimate for a guess. parameters: the length of p.
    """

    controller: ControllerSettings
    rounds: int
    machines: bool
    constrains_states: bool
    starts_wide: bool
    parameters: int


@dataclass(frozen=True, eq=False)
class NodeDesign:
    """A bus's *label* stands for its position and its group. Labels keep the buses' order, and outlast changes.

    peers, peer_ids: the labels and the ids of all that it talks to.
    first_input: (m,), from which the first step's rate limits count. typical_state: (n,), for a first estimate.
    parameters_read: the numbers of the entries of p that it needs. parameters: any rows that it has of those.
    """

    site: SiteSettings
    model: BusModel
    specification: BusSpecification
    signature: Signature
    peers: Ints
    peer_ids: Ints
    first_input: Floats
    typical_state: Floats
    parameters_read: Ints
    parameters: Floats | None

    @property
    def label(self) -> int:
        return self.model.patch.bus

    @property
    def settings(self) -> ControllerSettings:
        return self.site.controller

    def can_go_on_from(self, other: "NodeDesign") -> bool:
        """Whether what a node with that design has learnt still fits."""
        ours, theirs = ((each.model.n, each.signature.m, each.signature.measurements) for each in (self, other))
        return self.site == other.site and ours == theirs
