"""Settles how far each bus's estimator reaches, by the error that it would leave."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from slsdist.arrays import Bools, Floats, owners
from slsdist.control.estimation.disturbances import loads_on_inputs
from slsdist.control.estimation.errors import MAX_EXACT_STATES, ErrorDynamics
from slsdist.control.estimation.problem import EstimationProblem
from slsdist.errors import InfeasibleError, listing
from slsdist.scenarios.scenario import Scenario, damage_by_step
from slsdist.settings.config import Config
from slsdist.systems.specification import Specification
from slsdist.systems.system import System

CLOSE = 1.05  # the mean variance of the error, over that of Kalman's filter
TOLERABLE = 1.25  # the same, for the sake of keeping to a locality that the user chose
MAX_PATCH_STATES = 600  # at which a search gives up
MAX_HOPS = 64
DYING = 1 - 1e-6  # a spectral radius below this; one up to GROWING is of an error that stays as it is
GROWING = 1 + 1e-6
SAMPLED_GROWING = 1 + 2e-3  # for a large plant, whose radius comes from a simulation
MARKED = 0.3  # the share of a mode's largest entry from which a subsystem is named for it
AFTER_AN_OUTAGE = "After an outage: "


@dataclass(frozen=True)
class Verdict:
    """Sentences for the summary, and what the user must be warned of."""

    reasons: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def with_estimator(scenario: Scenario, config: Config) -> tuple[Config, Verdict]:
    """With a reach that suits the plant and what outages leave of it."""
    if scenario.system.sensors is None or config.estimator.method != "kalman":
        return config, Verdict()
    searches = [_Search(scenario.system, scenario.specification, config, None, "")]
    searches += [
        _Search(plant.system, plant.specification, config, plant.reading, AFTER_AN_OUTAGE)
        for plant in damage_by_step(scenario).values()
    ]
    reach = max(search.reach() for search in searches) if config.law.distributed else None
    first, *later = (search.verdict(reach) for search in searches)
    news = [AFTER_AN_OUTAGE + text for verdict in later for text in verdict.warnings if text not in first.warnings]
    if config.estimator.reach is None and reach is not None and reach > (locality := _chosen_locality(config)):
        news.append(
            f"The estimator reaches {reach} hops, beyond the locality of {locality:.0f}, within which its error "
            "would be large or diverge. Set estimator.reach to choose yourself."
        )
    settled = config.model_copy(update={"estimator": config.estimator.model_copy(update={"reach": reach})})
    return settled, Verdict(first.reasons, first.warnings + list(dict.fromkeys(news)))


def _chosen_locality(config: Config) -> float:
    return config.locality if config.locality != "auto" and "locality" in config.model_fields_set else np.inf


def grows(errors: ErrorDynamics) -> bool:
    return errors.radius > (GROWING if errors.is_exact else SAMPLED_GROWING)


def marked_subsystems(system: System, mode: Floats) -> str:
    """In words, those where the mode is largest."""
    buses = np.unique(owners(system.state_sizes)[mode >= MARKED * mode.max()])
    return f"subsystem{'s' * (len(buses) > 1)} {listing([system.ids[bus] for bus in buses], 6)}"


class _Search:
    """For one plant. Its errors begin with `when`."""

    def __init__(
        self, system: System, specification: Specification, config: Config, working: Bools | None, when: str
    ) -> None:
        self._system = system
        self._config = config
        self._matters = ~specification.idle_states
        self._working = working
        self._when = when
        self._problem = EstimationProblem(system, specification.sizes(), offset_free=config.mpc.offset_free)
        self._small = len(self._problem.estimated) <= MAX_EXACT_STATES
        self._tried: dict[int | None, ErrorDynamics] = {}

    def _errors(self, reach: int | None) -> ErrorDynamics:
        if reach not in self._tried:
            self._tried[reach] = ErrorDynamics(self._problem, reach, self._working)
        return self._tried[reach]

    def reach(self) -> int:
        """The least that is close to Kalman's filter; or else the best that converges; or else the widest."""
        config = self._config
        needed = self._problem.hops_needed(MAX_HOPS)
        if needed is None:
            raise InfeasibleError(
                f"{self._when}An equation or a sensor reads a subsystem that its own cannot talk to. Add that link."
            )
        if (fixed := config.estimator.reach) is not None:
            if fixed < needed:
                raise InfeasibleError(
                    f"{self._when}The estimator needs subsystems {needed} hops away. "
                    f"Set estimator.reach to {needed} or more."
                )
            return fixed
        first = max(needed, 1 if config.locality == "auto" else config.locality)
        return first if _chosen_locality(config) == first and self._ratio(first) <= TOLERABLE else self._searched(first)

    def _searched(self, first: int) -> int:
        if self._small and grows(self._errors(None)):
            return first
        best = (np.inf, first)
        for reach in self._reaches(first):
            ratio = self._ratio(reach)
            best = (ratio, reach) if ratio <= best[0] else best
            if ratio <= CLOSE:
                break
        return best[1]

    def _reaches(self, reach: int) -> Iterator[int]:
        """Ever wider, until the patches are whole or too large."""
        while True:
            yield reach
            wider = _wider(reach)
            sizes = [self._patch_sizes(each) for each in (reach, wider)]
            if sizes[0] == sizes[1] or max(sizes[1]) > MAX_PATCH_STATES or wider > MAX_HOPS * (1 + 9 * self._small):
                return
            reach = wider

    def _patch_sizes(self, reach: int) -> list[int]:
        counts = np.bincount(self._problem.owner)
        return [int(counts[self._problem.members(bus, reach)].sum()) for bus in range(len(counts))]

    def _ratio(self, reach: int) -> float:
        """Over Kalman's filter; or, for a large plant, over a wider one. Infinite if it converges much less well."""
        errors = self._errors(reach)
        if grows(errors):
            return np.inf
        best = self._errors(None if self._small else _wider(reach))
        if grows(best) or (errors.is_exact and best.radius < DYING and 1 - errors.radius < (1 - best.radius) / 10):
            return 1e6
        return max(float(np.mean(ours / theirs)) for ours, theirs in zip(errors.variances, best.variances, strict=True))

    def verdict(self, reach: int | None) -> Verdict:
        """Refuses an estimator whose error would grow."""
        errors = self._errors(reach)
        if grows(errors):
            raise InfeasibleError(self._when + self._why_it_diverges(reach))
        reasons = []
        warnings = []
        if errors.radius >= DYING and errors.is_exact:
            mode = errors.slowest_mode()
            if (mode * self._matters).max() > 1e-3 * mode.max():
                warnings.append(
                    f"The estimate's error at {marked_subsystems(self._system, mode * self._matters)} never dies away "
                    f"(its spectral radius is 1). {self._remedy(reach)}"
                )
        if reach is not None:
            reasons.append(self._reason(reach))
        if self._config.mpc.offset_free:
            reason, warning = self._on_disturbances()
            reasons.append(reason)
            warnings += warning
        return Verdict(reasons, warnings)

    def _reason(self, reach: int) -> str:
        errors = self._errors(reach)
        text = f"The estimator reaches {reach} hop{'s' * (reach != 1)}. Its error has a spectral radius of "
        text += f"{errors.radius:.4g}"
        if self._small and (ratio := self._ratio(reach)) < 1e6:
            text += f", and {ratio:.3g} times the variance of Kalman's filter"
        return text + "."

    def _why_it_diverges(self, reach: int | None) -> str:
        errors = self._errors(reach)
        where = marked_subsystems(self._system, errors.slowest_mode())
        return (
            f"The estimate would diverge at {where}: its error has a spectral radius of {errors.radius:.4g}. "
            f"{self._remedy(reach)}"
        )

    def _remedy(self, reach: int | None) -> str:
        """For an error that does not die away at that reach."""
        if reach is not None:
            wider = self._searched(reach)
            errors = self._errors(wider)
            if not grows(errors) and (grows(self._errors(reach)) or errors.radius < DYING):
                return f"Set estimator.reach to {wider}, or leave it out."
            if not self._small:
                return "No sensor within reach tells that motion. Add one there."
        return "No sensor tells that motion, so no estimator could do better. Add a sensor there."

    def _on_disturbances(self) -> tuple[str, list[str]]:
        """What is estimated; and a warning for what cannot be."""
        system = self._system
        sensors = system.sensors
        assert sensors is not None
        found = self._problem.disturbances
        owner = np.concatenate([owners(system.input_sizes), owners(system.state_sizes)])
        on_inputs = np.arange(len(owner)) < system.m
        chosen = found.drift > 0
        acts = np.concatenate([abs(loads_on_inputs(system)).sum(axis=0) > 0, np.zeros(system.n, dtype=bool)])

        def named(mask: Bools) -> Sequence[int]:
            return [system.ids[bus] for bus in np.unique(owner[mask])]

        places = [
            f"on {what} of {listing(named(mask), 8)}"
            for what, mask in (("inputs", chosen & on_inputs), ("states", chosen & ~on_inputs))
            if mask.any()
        ]
        reason = f"The {len(sensors.noise):,} sensors tell {chosen.sum():,} constant disturbances apart"
        reason += f", which are estimated {' and '.join(places)}." if places else "."
        causes = {
            "at rest it changes no reading": acts & found.unseen,
            "the sensors cannot tell it from those that are": acts & ~chosen & ~found.unseen,
        }
        return reason, [
            f"A constant load on an input of subsystem {listing(named(mask), 8)} is not estimated, because {cause}. "
            "A state that no sensor reads may keep an offset. To prevent that, add a sensor there."
            for cause, mask in causes.items()
            if mask.any()
        ]


def _wider(reach: int) -> int:
    return reach + max(1, reach // 4)
