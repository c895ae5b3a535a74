"""What one bus is told before a run, and when its bounds or weights change.

For estimation, the plant has *variables*, numbered for the whole system: the n states, the m inputs, the n entries of
the operating point, a constant disturbance on each input, and one on each state. The *filter's states* are the states,
followed by the disturbances that are estimated.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar, overload
from weakref import WeakKeyDictionary

import numpy as np

from slsdist.arrays import Bools, Floats, Ints, offsets, segment_indices, spans
from slsdist.control.settings import ControllerSettings
from slsdist.systems.formulas import Formulas
from slsdist.systems.locality import Patch
from slsdist.systems.specification import bound_sizes
from slsdist.systems.units import unit_near

T = TypeVar("T")
NEWS = -1  # in place of a row: the tree over all the buses that share any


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
    usual_errors: (k,), a rough size of each error, as a unit.
    own: which of the k are the bus's. loads: how many of the k, at their end, are constant disturbances.
    """

    A: Floats
    C: Floats
    process_noise: Floats
    sensor_noise: Floats
    usual_errors: Floats
    own: Ints
    loads: int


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


@dataclass(frozen=True, eq=False)
class Shares:
    """A bus's part in the j linear constraints that reach beyond their owners' patches.

    rows: their numbers. on_states, on_inputs: (j, n) and (j, m), its own terms. state_only: 1 for a row with no input.
    owned: the place of each among its own linear constraints, or -1. levels: of the highest tree.
    links: rows of the tree (j for NEWS), the level, the other bus and its group. partner_ids: of those buses.
    """

    rows: Ints
    on_states: Floats
    on_inputs: Floats
    state_only: Ints
    owned: Ints
    levels: int
    links: Ints
    partner_ids: Ints


@dataclass(frozen=True, eq=False)
class Terms:
    """A bus's own cost and constraints on one stage [u(t); x(t+1)] of a plan, of length s = m + n.

    weight, last_weight: (s, s), for every stage but the last, and for the last.
    change_weight: (m, m), on the change of the inputs.
    lower, upper: (s,), infinite where there is no bound.
    penalty: (s,), the cost per unit beyond a bound; infinite where the bound is hard.
    rate: (m,), the largest change of each input from one step to the next.
    size: (s,), the natural size of each entry. idle: (s,), 1 for a state on which no cost or constraint depends.
    disturbance, error: (s,), for robust MPC: the most that a step adds to each state, and that its estimate is off.
    conserved: (s,), 1 for a state in a conserved quantity.
    length: (s,), of a linear constraint's row as the user wrote it, by which its value has been divided; else 1.
    delay: (s,), the steps that an input takes to act. typical: (s,), a nonlinear plant's typical input.
    residual: (s,), 1 for a state that holds a residual of the cost. firm: (s,), 1 for a constraint on inputs alone.
    """

    weight: Floats
    last_weight: Floats
    change_weight: Floats
    lower: Floats
    upper: Floats
    penalty: Floats
    rate: Floats
    size: Floats
    idle: Floats
    disturbance: Floats
    error: Floats
    conserved: Floats
    length: Floats
    delay: Floats
    typical: Floats
    residual: Floats
    firm: Floats

    @property
    def unit(self) -> Floats:
        return unit_near(self.size)

    @property
    def m(self) -> int:
        return len(self.rate)

    @property
    def width(self) -> int:
        return len(self.lower)


@dataclass(frozen=True, eq=False)
class Diagonals:
    """The `Terms` of some buses, entry by entry, for one stage of each bus in turn.

    on_changes, rate: zero and infinite for what is not an input.
    """

    weight: Floats
    last_weight: Floats
    on_changes: Floats
    lower: Floats
    upper: Floats
    penalty: Floats
    rate: Floats
    size: Floats
    idle: Floats
    length: Floats
    delay: Floats
    firm: Floats
    is_input: Bools

    @classmethod
    def of(cls, terms: Sequence[Terms]) -> "Diagonals":
        widths = np.array([t.width for t in terms])
        is_input = spans(0 * widths, widths) < np.repeat([t.m for t in terms], widths)
        on_changes = np.zeros(len(is_input))
        on_changes[is_input] = np.concatenate([t.change_weight.diagonal() for t in terms])
        rate = np.full(len(is_input), np.inf)
        rate[is_input] = np.concatenate([t.rate for t in terms])
        vectors = ("lower", "upper", "penalty", "size", "idle", "length", "delay", "firm")
        return cls(
            weight=np.concatenate([t.weight.diagonal() for t in terms]),
            last_weight=np.concatenate([t.last_weight.diagonal() for t in terms]),
            on_changes=on_changes,
            rate=rate,
            is_input=is_input,
            **{name: np.concatenate([getattr(t, name) for t in terms]) for name in vectors},
        )

    @property
    def unit(self) -> Floats:
        return unit_near(self.size)

    @property
    def delays(self) -> Ints:
        """Of the inputs."""
        return self.delay[self.is_input].astype(np.int64)

    @property
    def bound_scale(self) -> Floats:
        """The size of each entry's bounds or rate limit."""
        scale = bound_sizes(self.lower, self.upper)
        return np.where((scale == 0) & np.isfinite(self.rate), self.rate, np.minimum(scale, self.rate))

    def in_natural_units(self) -> "Diagonals":
        unit = self.unit
        weights = {name: getattr(self, name) * (unit * unit) for name in ("weight", "last_weight", "on_changes")}
        sizes = {name: getattr(self, name) / unit for name in ("lower", "upper", "rate", "size")}
        return replace(self, penalty=self.penalty * unit, **weights, **sizes)


@dataclass(frozen=True, eq=False)
class BusModel:
    """All that a bus knows of the plant.

    id: its number in logs and messages. member_ids, group_of_bus: the number and group of each patch member.
    Q, R: the weights on the patch, for the tracking layer.
    linear: the rows of its linear constraints, over the patch's [x; u]; zero for one that it `shares`.
    coupling: if the cost couples buses, what its rows of Q and then of the terminal weight have beyond `terms`.
    to_go: rows over the patch's states, whose squares at the end of a plan are its part of a cost-to-go; or none.
    plan_patch: the patch of the planning model, if that has extra states for linear constraints.
    steady_patch: that of the system in slsdist.control.references.steady, if it differs from the plant.
    dual, noise: for the localized estimator, the patch of A' and C', and the standard deviations of its [w; v].
    response: if the user gave the tracker, its columns for this bus, as (steps times the patch's [x; u], n).
    topologies: if the plant switches, its rows of [A B] in each topology in turn, over the patch's [x; u].
    input_room: how far each input of the patch may go either way.
    formulas: for nonlinear MPC, its rows of f, over the patch's variables. sensing: for Kalman's filter.
    """

    id: int
    patch: Patch
    member_ids: Ints
    group_of_bus: Ints
    Q: Floats
    R: Floats
    terms: Terms
    linear: Floats
    coupling: Floats
    to_go: Floats
    plan_patch: Patch | None
    steady_patch: Patch | None
    dual: Patch | None
    noise: Floats
    response: Floats
    topologies: Floats
    input_room: Floats
    formulas: Formulas | None
    sensing: Sensing | None = None
    shares: Shares | None = None

    @property
    def n(self) -> int:
        own = self.patch.own_states
        return int(own.stop - own.start)

    @property
    def states(self) -> slice:
        """Where its states lie in a stage of `terms`. The values of its linear constraints follow."""
        return slice(self.terms.m, self.terms.m + self.n)

    @property
    def planning(self) -> Patch:
        return self.plan_patch or self.patch

    def natural_terms(self) -> Terms:
        t = self.terms
        unit = self.terms.unit
        square = unit[:, None] * unit
        return replace(
            t,
            weight=t.weight * square,
            last_weight=t.last_weight * square,
            change_weight=t.change_weight * square[: t.m, : t.m],
            penalty=t.penalty * unit,
            rate=t.rate / unit[: t.m],
            **{name: getattr(t, name) / unit for name in ("lower", "upper", "size", "disturbance", "error")},
        )


def shared_rows_of(models: Sequence[BusModel]) -> Bools:
    """Of the linear constraints that those buses own."""
    return np.array([not row.any() for model in models for row in model.linear], dtype=bool)


def state_only_rows(models: Sequence[BusModel]) -> Bools:
    """Likewise, those that have no input term."""
    found = np.array([not row[model.patch.n :].any() for model in models for row in model.linear], dtype=bool)
    shares = (model.shares for model in models if model.shares)
    found[shared_rows_of(models)] = [only for each in shares for only in each.state_only[each.owned >= 0]]
    return found


_RESULTS: WeakKeyDictionary[BusModel, dict[tuple[Hashable, bool], Any]] = WeakKeyDictionary()


def synthesized(
    model: BusModel, settings: ControllerSettings, what: Hashable, work: Callable[[], T], *, weighted: bool = False
) -> T:
    """The result of `work`. If the problem may change it is kept, so that only a bus with a new model works again.

    `weighted` says that it depends on Q and R, and not only on the dynamics.
    """
    if not settings.may_change:
        return work()
    if (key := (what, weighted)) not in (results := _RESULTS.setdefault(model, {})):
        results[key] = work()
    result: T = results[key]
    return result


def inherit_syntheses(new: BusModel, old: BusModel) -> None:
    """For a model with the same dynamics."""
    same_weights = np.array_equal(new.Q, old.Q) and np.array_equal(new.R, old.R)
    _RESULTS[new] = {key: result for key, result in _RESULTS.get(old, {}).items() if same_weights or not key[1]}


@dataclass(frozen=True, eq=False)
class Tuning:
    """New bounds and diagonal weights for running `buses`, stacked over each one's [u; x; constraints] in turn.

    widths: the number of each one's entries. limits: rows of lower, upper, penalty and rate, as in `Diagonals`.
    weights: rows of weight, last weight, and the tracker's weight; or none, if the weights stay.
    """

    buses: Ints
    widths: Ints
    limits: Floats
    weights: Floats

    @cached_property
    def _bounds(self) -> Ints:
        return offsets(self.widths)

    def entries(self, buses: Ints) -> Ints:
        return segment_indices(self._bounds, np.searchsorted(self.buses, buses))

    def part(self, buses: Ints) -> "Tuning":
        at = np.searchsorted(self.buses, buses)
        entries = self.entries(buses)
        return Tuning(buses, self.widths[at], self.limits[:, entries], self.weights[:, entries])

    def applied_to(self, old: Diagonals, buses: Ints) -> Diagonals:
        own = self.entries(buses)
        lower, upper, penalty, rate = self.limits[:, own]
        weight, last_weight = self.weights[:2, own] if len(self.weights) else (old.weight, old.last_weight)
        return replace(
            old, weight=weight, last_weight=last_weight, lower=lower, upper=upper, penalty=penalty, rate=rate
        )

    def model(self, old: BusModel) -> BusModel:
        """As if it had been cut from the new problem."""
        patch = old.patch
        members = np.searchsorted(self.buses, patch.members)
        first = self._bounds[np.searchsorted(self.buses, patch.bus)]
        own = slice(first, first + old.terms.width)
        lower, upper, penalty, rate = self.limits[:, own]
        terms = replace(old.terms, lower=lower, upper=upper, penalty=penalty, rate=rate[: old.terms.m])
        new = replace(old, terms=terms)
        if len(self.weights):
            weight, last_weight = map(np.diag, self.weights[:2, own])
            starts = self._bounds[members]
            new = replace(
                new,
                terms=replace(new.terms, weight=weight, last_weight=last_weight),
                Q=np.diag(self.weights[2, spans(starts + patch.input_sizes, patch.state_sizes)]),
                R=np.diag(self.weights[2, spans(starts, patch.input_sizes)]),
            )
        inherit_syntheses(new, old)
        return new


class TunedModels(Sequence[BusModel]):
    """A group's models. Each takes up the latest tuning only when it is asked for."""

    def __init__(self, models: Sequence[BusModel]) -> None:
        self._models = list(models)
        self._stale = np.zeros(len(models), dtype=bool)
        self._tuning: Tuning | None = None

    def retune(self, tuning: Tuning) -> None:
        if self._tuning and not len(tuning.weights):
            tuning = replace(tuning, weights=self._tuning.weights)
        self._tuning = tuning
        self._stale[:] = True

    def __iter__(self) -> Iterator[BusModel]:
        return iter(self[:] if self._stale.any() else self._models)

    def __len__(self) -> int:
        return len(self._models)

    @overload
    def __getitem__(self, index: int) -> BusModel: ...

    @overload
    def __getitem__(self, index: slice) -> list[BusModel]: ...

    def __getitem__(self, index: int | slice) -> BusModel | list[BusModel]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        if self._tuning and self._stale[index]:
            self._models[index] = self._tuning.model(self._models[index])
            self._stale[index] = False
        return self._models[index]
