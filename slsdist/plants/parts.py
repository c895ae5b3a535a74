"""Cuts a built-in plant into a part for each group of buses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slsdist.arrays import Csr, Ints, Sparse, distinct
from slsdist.control.step.signals import Places
from slsdist.plants.equations import Equations, Linear, Swing, on_columns
from slsdist.systems.nonlinear.formulas import Formulas


@dataclass(frozen=True, eq=False)
class PlantPart:
    """A group's equations, of one of the three kinds, and its sensors' rows `C`. They read `known` variables.

    own: where each of the group's own variables lies among the known.
    incoming: for each peer group, where the variables that it sends lie among the known.
    outgoing: for each peer group, which of the group's own variables it is sent.
    """

    linear: Linear | None
    swing: Swing | None
    formulas: Formulas | None
    C: Csr | None
    known: int
    own: Ints
    incoming: dict[int, Ints]
    outgoing: dict[int, Ints]


@dataclass(frozen=True, eq=False)
class WholePlant:
    """`C` is the sensors' [C D], if there are any."""

    equations: Equations
    C: Sparse | None

    def parts(self, places: Sequence[Places]) -> list[PlantPart]:
        """For the groups that have these places."""
        n = sum(len(each.states) for each in places)
        m = sum(len(each.inputs) for each in places)
        owned = [self.equations.variables(each.states, n + each.inputs, n + m + each.states) for each in places]
        group_of = np.zeros(sum(map(len, owned)), dtype=np.int64)
        place_of = np.zeros_like(group_of)
        for group, variables in enumerate(owned):
            group_of[variables] = group
            place_of[variables] = np.arange(len(variables))
        outgoing: list[dict[int, Ints]] = [{} for _ in places]
        parts = []
        for group, (at, variables) in enumerate(zip(places, owned, strict=True)):
            equations = self.equations.rows(at.states)
            C = None if self.C is None else self.C[at.sensors]
            sensed = np.zeros(0, dtype=np.int64) if C is None else C.indices
            known = distinct(np.concatenate([variables, equations.reads(), sensed]))
            groups = group_of[known]
            incoming = {peer: np.flatnonzero(groups == peer) for peer in distinct(groups).tolist() if peer != group}
            for peer, wanted in incoming.items():
                outgoing[peer][group] = place_of[known[wanted]]
            equations = equations.reading_only(known)
            part = PlantPart(
                linear=equations if isinstance(equations, Linear) else None,
                swing=equations if isinstance(equations, Swing) else None,
                formulas=equations if isinstance(equations, Formulas) else None,
                C=None if C is None else on_columns(C, known),
                known=len(known),
                own=np.searchsorted(known, variables),
                incoming=incoming,
                outgoing=outgoing[group],
            )
            parts.append(part)
        return parts
