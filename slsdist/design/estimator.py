"""Settles the estimator's reach, and says what it can and cannot do."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from slsdist.arrays import Bools, owners
from slsdist.control.estimation.errors import DYING, MAX_EXACT_STATES, ErrorDynamics
from slsdist.control.estimation.problem import EstimationProblem, loads_on_inputs
from slsdist.control.settings import EstimatorSettings
from slsdist.errors import InfeasibleError
from slsdist.scenarios.scenario import Scenario, damage_by_step
from slsdist.settings.config import Config
from slsdist.systems.specification import Specification
from slsdist.systems.system import System

CLOSE = 1.05  # a shortfall
SLOWNESS_WEIGHT = 0.25  # so that an error may take 20% longer to die away
WORST = 1e6  # the shortfall of an error that does not grow
MAX_PATCH_STATES = 600  # at which a search gives up
MAX_LARGE_REACH = 12  # on a plant with more states than that, since every bus's filter is made for each trial
CENTRAL = EstimatorSettings()  # settings with no reach stand for Kalman's filter
TOLERABLE = 1.25  # a shortfall, for the sake of keeping to a locality that the user chose
MAX_HOPS_READ = 64
AFTER_AN_OUTAGE = "After an outage: "


class EstimatorSearch:
    """For the narrowest estimators that do about as well as Kalman's filter, with the `working` sensors alone."""

    def __init__(self, problem: EstimationProblem, working: Bools | None, *, starts_wide: bool = False) -> None:
        self.problem = problem
        self.starts_wide = starts_wide
        self.is_small = len(problem.estimated) <= MAX_EXACT_STATES
        self._working = working
        self._tried: dict[EstimatorSettings, ErrorDynamics] = {}

    def errors(self, settings: EstimatorSettings) -> ErrorDynamics:
        if settings not in self._tried:
            self._tried[settings] = ErrorDynamics(self.problem, settings, self._working)
        return self._tried[settings]

    def variance_ratio(self, settings: EstimatorSettings) -> float:
        """Over that of Kalman's filter; or, for a large plant, of a wider one. Neither may diverge."""
        pairs = zip(self.errors(settings).variances, self._better(settings).variances, strict=True)
        return max(float(np.mean(ours / theirs)) for ours, theirs in pairs)

    def shortfall(self, settings: EstimatorSettings) -> float:
        """The variance ratio, or more if the error dies away slowly, at first or later. Infinite if it grows."""
        errors = self.errors(settings)
        if errors.grows:
            return np.inf
        if (better := self._better(settings)).grows:
            return WORST
        slowness = 1.0
        if errors.is_exact and better.radius < DYING:
            slowness = (1 - better.radius) / max(1 - errors.radius, 1e-12)
        steady = max(self.variance_ratio(settings), 1 + SLOWNESS_WEIGHT * (slowness - 1))
        if steady <= TOLERABLE and self.starts_wide and self.is_small:
            steady = max(steady, 1 + SLOWNESS_WEIGHT * (max(errors.after_wide_start / better.after_wide_start) - 1))
        return min(WORST, steady)

    def _better(self, settings: EstimatorSettings) -> ErrorDynamics:
        return self.errors(CENTRAL if self.is_small else replace(settings, reach=_wider(settings.reach or 0)))

    def at(self, asked: EstimatorSettings, reach: int) -> EstimatorSettings:
        """With that reach, and the better boundary if that is left to "auto"."""
        if asked.boundary != "auto":
            return replace(asked, reach=reach)
        known, unknown = (replace(asked, reach=reach, boundary=each) for each in ("known", "unknown"))
        return known if self.shortfall(known) <= CLOSE else min(known, unknown, key=self.shortfall)

    def from_reach(self, asked: EstimatorSettings, first: int) -> EstimatorSettings:
        """The narrowest that is close to Kalman's filter, or else the best."""
        best = self.at(asked, first)
        if self.is_small and self.errors(CENTRAL).grows:
            return best
        for reach in self._wider_than(first):
            if self.shortfall(best) <= CLOSE:
                break
            best = min(best, self.at(asked, reach), key=self.shortfall)
        return best

    def _wider_than(self, reach: int) -> Iterator[int]:
        """Until the patches are whole or too large."""
        sizes = self._patch_sizes(reach)
        while (reach := _wider(reach)) <= MAX_LARGE_REACH or self.is_small:
            before = sizes
            sizes = self._patch_sizes(reach)
            if sizes == before or max(sizes) > MAX_PATCH_STATES:
                return
            yield reach

    def _patch_sizes(self, reach: int) -> list[int]:
        counts = np.bincount(self.problem.owner)
        return [int(counts[self.problem.members(bus, reach)].sum()) for bus in range(len(counts))]


def _wider(reach: int) -> int:
    return reach + max(1, reach // 4)


@dataclass(frozen=True)
class Verdict:
    """Sentences for the summary, and what the user must be warned of.

    starts_wide: whether the filters can take their first estimate for a guess. Patches that are too narrow disagree.
    """

    reasons: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    starts_wide: bool = False


def with_estimator(scenario: Scenario, config: Config, *, asked_for_no_offset: bool) -> tuple[Config, Verdict]:
    """With an estimator that suits the plant and what outages leave of it. One whose error would grow is refused."""
    if scenario.system.sensors is None or config.estimator.method != "kalman":
        return config, Verdict()
    if config.mpc.offset_free and not asked_for_no_offset:
        with contextlib.suppress(InfeasibleError):
            return with_estimator(scenario, config, asked_for_no_offset=True)
        reason = "No constant load is estimated, because the error of a filter with loads would not die away."
        config, verdict = with_estimator(scenario, config.changed("mpc", offset_free=False), asked_for_no_offset=False)
        return config, replace(verdict, reasons=[*verdict.reasons, reason])
    plants = _plants(scenario, config, loads=False)
    loaded = _plants(scenario, config, loads=True) if config.mpc.offset_free else []
    asked = config.controller_settings().estimator
    chosen = CENTRAL
    if config.law.distributed:
        chosen = max((plant.choice(asked) for plant in (*loaded, *plants)), key=lambda each: each.reach or 0)
    first, *later = (plant.verdict(chosen) for plant in plants)
    news = [AFTER_AN_OUTAGE + text for verdict in later for text in verdict.warnings if text not in first.warnings]
    for plant in loaded:
        plant.check(chosen)
    about_loads = _on_disturbances(loaded[0].problem) if loaded else []
    if asked.reach is None and (chosen.reach or 0) > _chosen_locality(config):
        news.append(
            f"The estimator reaches {chosen.reach} hops, beyond the locality of {config.locality}, within which its "
            "error would be large or diverge. Set estimator.reach to choose yourself."
        )
    verdict = Verdict([*first.reasons, *about_loads], [*first.warnings, *dict.fromkeys(news)], first.starts_wide)
    return config.changed("estimator", reach=chosen.reach, boundary=chosen.boundary), verdict


def _plants(scenario: Scenario, config: Config, *, loads: bool) -> list["_Plant"]:
    def problem(system: System, s: Specification) -> EstimationProblem:
        return EstimationProblem(system, s.sizes(), offset_free=loads)

    # Robust MPC's tube is made for the steady gain, and a filter with loads starts from the one without.
    starts_wide = not loads and config.mpc.disturbance_max is None
    first = EstimatorSearch(problem(scenario.system, scenario.specification), None, starts_wide=starts_wide)
    plants = [_Plant(first, scenario.specification, config, "")]
    for each in damage_by_step(scenario).values():
        search = EstimatorSearch(problem(each.system, each.specification), each.reading)
        plants.append(_Plant(search, each.specification, config, AFTER_AN_OUTAGE))
    return plants


def _chosen_locality(config: Config) -> float:
    return config.locality if config.locality != "auto" and "locality" in config.model_fields_set else np.inf


class _Plant:
    """The plant at one stage of a run. Its errors begin with `when`."""

    def __init__(self, search: EstimatorSearch, specification: Specification, config: Config, when: str) -> None:
        self.problem = search.problem
        self._search = search
        self._config = config
        self._matters = ~specification.idle_states
        self._when = when

    def choice(self, asked: EstimatorSettings) -> EstimatorSettings:
        config = self._config
        search = self._search
        if (needed := self.problem.hops_needed(MAX_HOPS_READ)) is None:
            raise InfeasibleError(
                f"{self._when}An equation or a sensor reads a subsystem that its own cannot talk to. Add that link."
            )
        if asked.reach is not None and asked.reach < needed:
            raise InfeasibleError(
                f"{self._when}The estimator needs subsystems {needed} hops away. Raise estimator.reach to that."
            )
        if asked.reach is not None:
            return search.at(asked, asked.reach)
        first = max(needed, 1 if config.locality == "auto" else config.locality)
        if _chosen_locality(config) == first and search.shortfall(search.at(asked, first)) <= TOLERABLE:
            return search.at(asked, first)
        return search.from_reach(asked, first)

    def check(self, chosen: EstimatorSettings) -> None:
        errors = self._search.errors(chosen)
        if errors.grows:
            raise InfeasibleError(
                f"{self._when}The estimate would diverge at {errors.slowest_subsystems()}: its error has a spectral "
                f"radius of {errors.radius:.4g}. {self._remedy(chosen)}"
            )

    def verdict(self, chosen: EstimatorSettings) -> Verdict:
        self.check(chosen)
        errors = self._search.errors(chosen)
        starts_wide = self._search.starts_wide and all(errors.after_wide_start < TOLERABLE * errors.after_steady_start)
        verdict = Verdict(starts_wide=starts_wide)
        if errors.radius >= DYING and errors.is_exact and (where := errors.slowest_subsystems(self._matters)):
            verdict.warnings.append(
                f"The estimate's error at {where} never dies away (its spectral radius is 1). {self._remedy(chosen)}"
            )
        if chosen.reach is not None:
            reason = f"The estimator reaches {chosen.reach} hop{'s' * (chosen.reach != 1)}. "
            reason += f"Its error has a spectral radius of {errors.radius:.4g}"
            if self._search.is_small and not self._search.errors(CENTRAL).grows:
                reason += f", and {self._search.variance_ratio(chosen):.3g} times the variance of Kalman's filter"
            verdict.reasons.insert(0, reason + ".")
        return verdict

    def _remedy(self, chosen: EstimatorSettings) -> str:
        """For an error that does not die away."""
        search = self._search
        if chosen.reach is not None:
            wider = search.from_reach(replace(chosen, boundary=self._config.estimator.boundary), chosen.reach)
            errors = search.errors(wider)
            if not errors.grows and (search.errors(chosen).grows or errors.radius < DYING):
                return f"Set estimator.reach to {wider.reach}, or leave it out."
            if not search.is_small:
                return "No sensor within reach tells that motion. Add one there."
        return "No sensor tells that motion, so no estimator could do better. Add a sensor there."


def _on_disturbances(problem: EstimationProblem) -> list[str]:
    """What is estimated, and what cannot be."""
    system = problem.system
    found = problem.disturbances
    owner = np.concatenate([owners(system.input_sizes), owners(system.state_sizes)])
    on_inputs = np.arange(len(owner)) < system.m
    chosen = found.drift > 0
    acts = np.concatenate([abs(loads_on_inputs(system)).sum(axis=0) > 0, np.zeros(system.n, dtype=bool)])

    def named(mask: Bools) -> str:
        return problem.in_words(owner[mask])

    kinds = {"inputs": chosen & on_inputs, "states": chosen & ~on_inputs}
    places = " and ".join(f"on {kind} of {named(mask)}" for kind, mask in kinds.items() if mask.any())
    reason = f"The {len(problem.sensor_noise):,} sensors tell {chosen.sum():,} constant disturbances apart"
    causes = {
        "at rest it changes no reading": acts & found.unseen,
        "the sensors cannot tell it from those that are": acts & ~chosen & ~found.unseen,
    }
    left_out = [
        f"A constant load on an input of {named(mask)} is not estimated, because {cause}. "
        "A state that no sensor reads may keep an offset. To prevent that, add a sensor there."
        for cause, mask in causes.items()
        if mask.any()
    ]
    return [f"{reason}, which are estimated {places}." if places else f"{reason}.", *left_out]
