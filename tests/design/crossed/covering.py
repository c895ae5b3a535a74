"""Few runs that hold every allowed pair of features, chosen greedily from the tables of what is refused.

A feature goes by its name in slsdist.design.features. So one that is no longer refused anywhere is still crossed.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

from slsdist.control.settings import CONTROLLERS, USERS_LAW
from slsdist.design import features as tables

LAWS = CONTROLLERS | {"algorithm": USERS_LAW}
NAMES = {feature: name for name, feature in vars(tables).items() if isinstance(feature, tables.Feature)}
MOST = {"layered": 8, "dlmpc": 5, "central-mpc": 5, "sls": 5}  # features chosen for a run; more would hide each other

# The oracle gives the very inputs of a run with these.
EXACT = (
    "SENSORS",
    "LOCALIZED_FILTERS",
    "FEEDTHROUGH",
    "MISSING",
    "OUTPUT_WEIGHTS",
    "OUTPUT_REFERENCES",
    "OUTAGES",
    "RATES",
    "RATE_LIMITS",
    "FULL_WEIGHTS",
    "OFFSET_FREE",
    "ROBUST_MPC",
    "TERMINAL_SET",
    "PLAN_DELAY",
    "OSQP_ROWS",
    "OWN_TRACKER",
    "ANTI_WINDUP",
    "GAIN_TRACKER",
    "NEARLY_LOCAL",
    "LINK_DELAY",
    "PACED",
    "DEADLINE",
    "SENSOR_NOISE",
    "DITHER",
    "MODEL_ERROR",
    "FORMULAS",
    "NONLINEAR_PLANS",
    "NONLINEAR_TRACKER",
    "FIXED_MODEL",
    "RESPONSES",
    "PERIOD",
    "INPUT_DELAY",
    "INPUT_ROWS",
    "LINEAR_ROWS",
    "PRICES",
    "BLOCKS",
    "DROPOUTS",
    "TOPOLOGIES",
    "SWITCHED_RESPONSES",
    "SWITCHING_PLANT",
    "OWN_LOOP",
)
# It only bounds those of a run with these, so each pair of the others also gets a run without them.
BOUNDED = ("LOSS", "ADAPTIVE", "OPTIMIZED_TUBE")
MACHINES = ("ANDES", "SECONDARY")
SWITCHES = (*EXACT, *BOUNDED, *MACHINES)
# These follow from the controller, the plant and the others.
DERIVED = ("AGC", "NO_SECONDARY", "LINEAR_PLANS", "ROBUST_SENSING", "EVENTS")
DERIVED += ("NODES",)  # whose oracle is a Controller; see tests/nodes

IMPLIED = {
    "MISSING": "SENSORS",
    "LOCALIZED_FILTERS": "SENSORS",
    "OUTPUT_REFERENCES": "OUTPUT_WEIGHTS",
    "RATE_LIMITS": "RATES",
    "OPTIMIZED_TUBE": "ROBUST_MPC",
    "PACED": "DEADLINE",  # a run with late plans would not repeat
    "INPUT_ROWS": "LINEAR_ROWS",
    "SWITCHED_RESPONSES": "TOPOLOGIES",
    "SWITCHING_PLANT": "TOPOLOGIES",
    "SECONDARY": "ANDES",
    "NODES": "OWN_LOOP",
}
TRACKERS = {"OWN_TRACKER", "ANTI_WINDUP", "GAIN_TRACKER", "NEARLY_LOCAL", "NONLINEAR_TRACKER", "LINK_DELAY", "DROPOUTS"}
# With an input delay, a plan may be made at every step, and leave the tracker nothing to do.
HIDES = {"INPUT_DELAY": TRACKERS, "GAIN_TRACKER": {"NEARLY_LOCAL"}, "ANTI_WINDUP": {"NEARLY_LOCAL"}}
OWN_PLANT = {"FORMULAS", "INPUT_DELAY", "OUTPUT_WEIGHTS"}  # a grid cannot have these
# A study has the model that slsdist fits, and measures every state. No short plan or response brings it to rest.
NOT_ON_MACHINES = {
    *OWN_PLANT,
    *("SENSORS", "LOCALIZED_FILTERS", "MISSING", "FEEDTHROUGH", "OUTPUT_REFERENCES", "OWN_LOOP"),
    *("TERMINAL_SET", "ANTI_WINDUP", "OWN_TRACKER"),
}
ON_MACHINES = [name for name in EXACT + BOUNDED if name not in NOT_ON_MACHINES]
ONE_SETTING = ({"ANTI_WINDUP", "GAIN_TRACKER"}, {"NONLINEAR_PLANS", "FIXED_MODEL"})


class Case(NamedTuple):
    """A controller, and the names of the features that are on."""

    controller: str
    features: frozenset

    def holds(self, features):
        """Whether they are on, and none is hidden by a feature that was not asked for."""
        if not features <= self.features:
            return False
        return not any(features & HIDES[name] for name in HIDES.keys() & (self.features - features))

    def __str__(self):
        return "+".join([self.controller, *(name.lower() for name in SWITCHES if name in self.features)])


def case_with(controller, features):
    """With all that those features bring along."""
    on = set(features)
    on |= {IMPLIED[name] for name in on & IMPLIED.keys()}
    if controller == "agc":
        on.add("AGC")
    if "FEEDTHROUGH" in on and not on & {"SENSORS", "OUTPUT_WEIGHTS"}:
        on.add("OUTPUT_WEIGHTS" if "SENSOR_NOISE" in on else "SENSORS")
    if "NONLINEAR_TRACKER" in on and not on & {"FORMULAS", "LINEAR_PLANS"}:
        on.add("NONLINEAR_PLANS")
    if "NONLINEAR_PLANS" in on and on & OWN_PLANT:
        on.add("FORMULAS")
    if "TOPOLOGIES" in on and "OWN_LOOP" not in on:
        on.add("SWITCHING_PLANT")
    if on >= {"SENSORS", "ROBUST_MPC"}:
        on.add("ROBUST_SENSING")
    if "ROBUST_SENSING" in on:
        on |= {"SENSORS", "ROBUST_MPC"}
    if not on & {"FORMULAS", "NONLINEAR_PLANS"}:
        on.add("LINEAR_PLANS")
    if "SECONDARY" not in on:
        on.add("NO_SECONDARY")
    if "ANDES" not in on:
        on.add("EVENTS")  # a plant at rest would hide what goes wrong
    return Case(controller, frozenset(on))


def refusals(case):
    """The reasons that the tables give against it."""
    on = {feature for feature, name in NAMES.items() if name in case.features}
    law = LAWS[case.controller]
    conflicts = [each for each in tables.CONFLICTS if each.feature in on and on.intersection(each.others)]
    unmet = [each for each in tables.NEEDS if each.feature in on and not each.met_by(law)]
    return [each.reason for each in conflicts + unmet]


@cache
def is_allowed(controller, features):
    case = case_with(controller, features)
    on = case.features
    if "SWITCHED_RESPONSES" in on and not LAWS[controller].tracks:
        return False
    return not (any(both <= on for both in ONE_SETTING) or refusals(case))


def _wanted_sets(controller, names, sizes, always):
    sets = (frozenset(each) for size in sizes for each in combinations(names, size))
    return [each for each in sets if is_allowed(controller, each.union(always))]


def _grown(controller, chosen, names, missing):
    """Adds the feature that brings the most missing sets, for as long as one brings any."""

    def gain(features):
        case = case_with(controller, features)
        return sum(map(case.holds, missing))

    while len(chosen) < MOST.get(controller, 8):
        options = [chosen | {name} for name in names if is_allowed(controller, chosen | {name})]
        options = [each for each in options if case_with(controller, each).holds(missing[0])]
        best = max(options, key=gain)
        if gain(best) <= gain(chosen):
            break
        chosen = best
    return chosen


def covering(controller, groups, sizes, always=()):
    """Runs that hold each allowed set of so many features, beside those that are `always` on.

    Each group of names joins only once the groups before it are covered.
    """
    cases = []
    names = []
    for group in groups:
        names += group
        missing = _wanted_sets(controller, names, sizes, always)
        while missing := [each for each in missing if not any(case.holds(each) for case in cases)]:
            chosen = _grown(controller, missing[0].union(always), names, missing)
            cases.append(case_with(controller, chosen))
    return cases


def refused_cases():
    """Each pair of the conflicts, and each controller that does not meet a need."""
    wanted = [
        ("layered", {NAMES[conflict.feature], NAMES[other]})
        for conflict in tables.CONFLICTS
        for other in conflict.others
    ]
    wanted += [
        (controller, {NAMES[need.feature]})
        for need in tables.NEEDS
        for controller, law in LAWS.items()
        if not need.met_by(law)
    ]
    known = {*SWITCHES, *DERIVED}
    return [case_with("agc" if "AGC" in names else controller, names) for controller, names in wanted if names <= known]


def machine_cases():
    """Each controller with secondary control, and `layered` with each feature that real machines can have."""
    cases = [case_with(controller, {"SECONDARY"}) for controller in LAWS]
    for plant in MACHINES:
        names = [name for name in ON_MACHINES if name != "OFFSET_FREE"]
        cases += covering("layered", (names, ["OFFSET_FREE"]), sizes=(1,), always={plant})
    return cases


def simulated_cases():
    """Each feature with each controller, and each pair under `layered`. The plain runs have small patches."""
    sizes = dict.fromkeys(LAWS, (1,)) | {"layered": (1, 2)}
    plain = [case_with(controller, ()) for controller in ("layered", "dlmpc", "sls")]
    return plain + [case for controller in LAWS for case in covering(controller, (EXACT, BOUNDED), sizes[controller])]
