"""Settles the estimator's reach, and says what it can and cannot do."""

from dataclasses import dataclass, field, replace

import numpy as np

from slsdist.arrays import Bools, owners
from slsdist.control.estimation.errors import DYING
from slsdist.control.estimation.problem import EstimationProblem, loads_on_inputs
from slsdist.control.settings import EstimatorSettings
from slsdist.design.estimator_search import CENTRAL, EstimatorSearch
from slsdist.errors import InfeasibleError
from slsdist.scenarios.scenario import Scenario, damage_by_step
from slsdist.settings.config import Config
from slsdist.systems.specification import Specification
from slsdist.systems.system import System

TOLERABLE = 1.25  # a shortfall, for the sake of keeping to a locality that the user chose
MAX_HOPS_READ = 64
AFTER_AN_OUTAGE = "After an outage: "


@dataclass(frozen=True)
class Verdict:
    """Sentences for the summary, and what the user must be warned of."""

    reasons: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def with_estimator(scenario: Scenario, config: Config) -> tuple[Config, Verdict]:
    """With an estimator that suits the plant and what outages leave of it. One whose error would grow is refused."""
    if scenario.system.sensors is None or config.estimator.method != "kalman":
        return config, Verdict()
    plants = [_Plant(scenario.system, scenario.specification, config, None, "")]
    plants += [
        _Plant(each.system, each.specification, config, each.reading, AFTER_AN_OUTAGE)
        for each in damage_by_step(scenario).values()
    ]
    asked = config.controller_settings().estimator
    chosen = CENTRAL
    if config.law.distributed:
        chosen = max((plant.choice(asked) for plant in plants), key=lambda each: each.reach or 0)
    first, *later = (plant.verdict(chosen) for plant in plants)
    news = [AFTER_AN_OUTAGE + text for verdict in later for text in verdict.warnings if text not in first.warnings]
    if asked.reach is None and (chosen.reach or 0) > _chosen_locality(config):
        news.append(
            f"The estimator reaches {chosen.reach} hops, beyond the locality of {config.locality}, within which its "
            "error would be large or diverge. Set estimator.reach to choose yourself."
        )
    table = config.estimator.model_copy(update={"reach": chosen.reach, "boundary": chosen.boundary})
    return config.model_copy(update={"estimator": table}), Verdict(
        first.reasons, [*first.warnings, *dict.fromkeys(news)]
    )


def _chosen_locality(config: Config) -> float:
    return config.locality if config.locality != "auto" and "locality" in config.model_fields_set else np.inf


class _Plant:
    """The plant at one stage of a run. Its errors begin with `when`."""

    def __init__(
        self, system: System, specification: Specification, config: Config, working: Bools | None, when: str
    ) -> None:
        self._config = config
        self._matters = ~specification.idle_states
        self._when = when
        self._problem = EstimationProblem(system, specification.sizes(), offset_free=config.mpc.offset_free)
        self._search = EstimatorSearch(self._problem, working)

    def choice(self, asked: EstimatorSettings) -> EstimatorSettings:
        config = self._config
        search = self._search
        if (needed := self._problem.hops_needed(MAX_HOPS_READ)) is None:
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

    def verdict(self, chosen: EstimatorSettings) -> Verdict:
        errors = self._search.errors(chosen)
        if errors.grows:
            raise InfeasibleError(
                f"{self._when}The estimate would diverge at {errors.slowest_subsystems()}: its error has a spectral "
                f"radius of {errors.radius:.4g}. {self._remedy(chosen)}"
            )
        verdict = _on_disturbances(self._problem) if self._config.mpc.offset_free else Verdict()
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


def _on_disturbances(problem: EstimationProblem) -> Verdict:
    """What is estimated; and a warning for what cannot be."""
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
    warnings = [
        f"A constant load on an input of {named(mask)} is not estimated, because {cause}. "
        "A state that no sensor reads may keep an offset. To prevent that, add a sensor there."
        for cause, mask in causes.items()
        if mask.any()
    ]
    return Verdict([f"{reason}, which are estimated {places}." if places else f"{reason}."], warnings)
