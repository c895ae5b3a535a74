"""What each way of planning and tracking would cost on the patches of a plant."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from slsdist.arrays import Floats, Ints, Sparse, nonzeros, offsets, owners, peak, segment_indices
from slsdist.control.patches.local_models import LocalModels
from slsdist.control.patches.model import BusModel
from slsdist.control.patches.sharing import shared_rows
from slsdist.control.settings import ControllerSettings
from slsdist.synthesis.fir import Column, admissible_stages, arrival_steps, fir_column, optimal_loops, silent_entries
from slsdist.systems.locality import Patch, can_settle_alone, is_shielded, neighbourhood
from slsdist.systems.modes import spectral_radius
from slsdist.systems.riccati import STEPS, own_costs, own_gains
from slsdist.systems.specification import Specification
from slsdist.systems.system import System
from slsdist.systems.units import rescaled

SAMPLE = 64  # buses at which costs are compared; feasibility is checked at all
WINDOWS = 4
WINDOW_BUSES = 96
GAINS_AT_ONCE = 2_048
DEAR = 1.25  # a localized response over the patch's unrestricted cost; beyond this, ADMM on responses slows down
FIR_HORIZONS = (10, 20, 40, 80)
CLOSE = 1.03  # a tracker this near the best is good enough
NEGLIGIBLE = 1e-3  # a cost per natural unit of disturbance
MAX_CANCELLING_GAIN = 1e4  # in natural units; with more, the equations of a response are too ill-conditioned to factor


def cost_ratio(costs: Floats, reference: Floats) -> float:
    """The mean over the disturbed states, so that each counts the same whatever its unit."""
    return float(np.mean((costs + NEGLIGIBLE) / (reference + NEGLIGIBLE)))


class PatchSurvey:
    """What each way of planning and tracking would cost. A cost is that of a natural unit of disturbance in a state.

    states: the sampled buses' states, to which all arrays of costs refer.
    """

    def __init__(self, system: System, specification: Specification, settings: ControllerSettings) -> None:
        self._system = system
        self._specification = specification
        self._horizon = settings.mpc.plan_steps
        shared = shared_rows(system, specification.linear, settings)
        self._local_models = LocalModels(
            system, specification, settings.locality, settings.mpc.plan_steps, shared=shared
        )
        self._sampled: Ints = np.unique(np.linspace(0, len(system) - 1, SAMPLE).astype(np.int64))
        self.states = self._states_of(self._sampled)
        self._units = specification.sizes(self._horizon).units
        self._groups = np.zeros(len(system), dtype=np.int64)
        self._sample = {model.patch.bus: model for model in self._local_models.models(self._sampled, self._groups)}
        self._network = settings.network
        self._locality = settings.locality
        self._gain: Sparse = None
        self._radius: float | None = None

    def _model(self, bus: int) -> BusModel:
        return self._sample.get(bus) or self._local_models.model(bus, self._groups)

    def obstacle_to_responses(self) -> str | None:
        """Why the paper's planner would fail, lose or be slow; None if it would not."""
        if dear := self.dear_response(DEAR):
            return dear
        planning = self._local_models.planning
        for bus in np.flatnonzero(~is_shielded(planning.system, planning.units) | (self._locality < 1)).tolist():
            patch = planning[bus].in_natural_units()
            name = self._system.ids[bus]
            stage = admissible_stages(patch, self._horizon, end_at_rest=False)[0]
            if not stage.admits(patch.own_states):
                return f"the response of bus {name} cannot be kept inside its patch"
            if peak(stage.gain) > MAX_CANCELLING_GAIN:
                return f"keeping the response of bus {name} inside its patch takes huge gains"
            # If each bus may move its own inputs freely, the responses together reach every plan.
            free = stage.free[patch.members[owners(patch.input_sizes)] == bus]
            if ((free**2).sum(axis=1) < 1e-3).any() or np.linalg.matrix_rank(free, tol=1e-3) < len(free):
                return f"the effect of the inputs of bus {name} cannot be kept inside its patch"
        return None

    def dear_response(self, most: float) -> str | None:
        """A bus whose response over a plan costs over `most` times as much if it must stay in its patch; or None."""
        problems = self._natural_problems()
        unrestricted = own_costs(problems, self._horizon)
        for model, (patch, Q, R), least in zip(self._sample.values(), problems, unrestricted, strict=True):
            stages = admissible_stages(patch, self._horizon + 1, end_at_rest=False)
            own = patch.own_states
            if stages[0].admits(own):
                localized = optimal_loops(patch, Q, R, stages)[1].diagonal()[own]
                ratio = cost_ratio(localized, least)
                if not 0 < ratio <= most:
                    much = f"{ratio:.3g} times as much" if 0 < ratio < 1e12 else "more than can be computed"
                    return f"keeping the response of bus {model.id} inside its patch costs {much}"
        return None

    def best_fir(self) -> tuple[int, Floats | None]:
        """The shortest horizon that doubling hardly improves, and its costs; None if no horizon is feasible."""
        costs = {FIR_HORIZONS[0]: self.fir_costs(FIR_HORIZONS[0])}
        for horizon, longer in zip(FIR_HORIZONS, [*FIR_HORIZONS[1:], None], strict=True):
            if longer:
                costs[longer] = self.fir_costs(longer)
            now = costs[horizon]
            later = costs[longer] if longer else None
            enough = now is not None and (later is None or cost_ratio(now, later) <= CLOSE)
            if enough and self._feasible_everywhere(horizon):
                return horizon, now
        return FIR_HORIZONS[-1], None

    def fir_costs(self, horizon: int, buses: Ints | None = None) -> Floats | None:
        """At these buses' states, or at the sampled ones."""
        buses = self._sampled if buses is None else buses
        costs = []
        for model in map(self._model, buses.tolist()):
            if (column := self._column(model, horizon)) is None:
                return None
            on_states = (column.x * (model.Q @ column.x)).sum(axis=(0, 1))
            costs.append(on_states + (column.u * (model.R @ column.u)).sum(axis=(0, 1)))
        result: Floats = np.concatenate(costs) * self._units[self._states_of(buses)] ** 2
        return result

    def _states_of(self, buses: Ints) -> Ints:
        return segment_indices(self._system.state_offsets, buses)

    def _column(self, model: BusModel, horizon: int) -> Column | None:
        silent = silent_entries(model.patch, horizon, self._network.delay, self._network.actuation_delay)
        return fir_column(model.patch, model.Q, model.R, horizon, silent)

    def _feasible_everywhere(self, horizon: int) -> bool:
        others = (bus for bus in range(len(self._system)) if bus not in self._sample)
        if self._network.delays:
            return all(self._column(self._model(bus), horizon) for bus in others)
        sure = is_shielded(self._system, self._units) & can_settle_alone(self._system, self._units, horizon)
        sure &= self._locality >= 1
        patches = (self._local_models.patches[bus].in_natural_units() for bus in others if not sure[bus])
        return all(admissible_stages(p, horizon, end_at_rest=True)[0].admits(p.own_states) for p in patches)

    def unrestricted_costs(self) -> Floats:
        """On each patch alone, where a disturbance that leaves it costs nothing more."""
        return np.concatenate(own_costs(self._natural_problems()))

    def _natural_problems(self) -> list[tuple[Patch, Floats, Floats]]:
        """Each sampled patch with its Q and R, in natural units."""
        return [(m.patch.in_natural_units(), *m.patch.natural_weights(m.Q, m.R)) for m in self._sample.values()]

    def lqr_gain(self) -> Sparse:
        """(m, n): every bus's rows of its patch's gain."""
        if self._gain is None:
            self._gain = self._gain_of(np.arange(len(self._system)))
        return self._gain

    def _gain_of(self, buses: Ints) -> Sparse:
        """The rows of those buses' inputs."""
        parts = []
        for some in np.split(buses, range(GAINS_AT_ONCE, len(buses), GAINS_AT_ONCE)):
            models = [self._model(bus) for bus in some.tolist()]
            gains = own_gains([(model.patch, model.Q, model.R) for model in models])
            states = [self._states_of(model.patch.members) for model in models]
            bus, i, j, values = nonzeros(gains)
            rows = offsets([len(gain) for gain in gains])
            columns = np.concatenate(states)[offsets([len(each) for each in states])[bus] + j]
            parts.append(sp.csr_array((values, (rows[bus] + i, columns)), shape=(rows[-1], self._system.n)))
        return sp.vstack(parts, format="csr")

    def fir_over_lqr_in_windows(self, horizon: int) -> float | None:
        """The ratio of their costs in a few parts of a large plant, each with the rest held at zero; else None.

        But for finding those parts, its work does not grow with the plant.
        """
        system = self._system
        if len(system) < 2 * WINDOWS * WINDOW_BUSES:
            return None
        fir = []
        lqr = []
        for centre in np.linspace(0, len(system) - 1, 2 * WINDOWS + 1).astype(np.int64)[1::2].tolist():
            nearest = breadth_first_order(system.communication, centre, return_predecessors=False)[:WINDOW_BUSES]
            members = np.sort(nearest).astype(np.int64)
            pushed = nearest[: SAMPLE // WINDOWS].astype(np.int64)
            if (costs := self.fir_costs(horizon, pushed)) is None:
                return None
            fir.append(costs)
            lqr.append(self._costs_within(members, self._gain_of(members), self._states_of(pushed)))
        return cost_ratio(np.concatenate(fir), np.nan_to_num(np.concatenate(lqr), nan=np.inf))

    def lqr_radius(self) -> float:
        if self._radius is None:
            units = self._units[: self._system.n]
            terms = [self._system.B @ gain for gain in self._gain_by_lag()]
            terms = [rescaled(term, 1 / units, units) for term in (self._system.A + terms[0], *terms[1:])]
            past = sp.eye_array((len(terms) - 1) * len(units), len(terms) * len(units))
            self._radius = spectral_radius(sp.vstack([sp.hstack(terms), past], format="csr"))
        return self._radius

    def _gain_by_lag(self) -> list[Sparse]:
        """The parts of `lqr_gain` that act on the errors of 0, 1, ... steps ago."""
        if not self._network.delays:
            return [self.lqr_gain()]
        system = self._system
        gain = self.lqr_gain().tocoo()
        near = [neighbourhood(system.communication, bus, self._locality) for bus in range(len(system))]
        pairs = zip(owners(system.input_sizes)[gain.row], owners(system.state_sizes)[gain.col], strict=True)
        hops = np.array([near[i][j] for i, j in pairs], dtype=np.int64)
        lags = arrival_steps(hops, self._network.delay) + self._network.actuation_delay
        count = lags.max(initial=0) + 1
        return [sp.csr_array((gain.data * (lags == k), gain.coords), gain.shape) for k in range(count)]

    def lqr_costs(self) -> Floats:
        """Under the patches' gains, on the whole system."""
        return self._costs_within(np.arange(len(self._system)), self.lqr_gain(), self.states)

    @np.errstate(over="ignore", invalid="ignore")  # the gains may not stabilize the plant
    def _costs_within(self, buses: Ints, gain: Sparse, pushed: Ints) -> Floats:
        """Of a push at each of some states, under those buses' rows of a gain, with all other buses held at zero."""
        system = self._system
        s = self._specification
        states = self._states_of(buses)
        inputs = segment_indices(system.input_offsets, buses)
        A = system.A[states][:, states]
        B = system.B[states][:, inputs]
        Q = s.Q[states][:, states]
        R = s.R_feedback[inputs][:, inputs]
        gain = gain[:, states]
        costs = np.zeros(len(pushed))
        x = np.zeros((len(states), len(pushed)))
        x[np.searchsorted(states, pushed), np.arange(len(pushed))] = self._units[pushed]
        for _ in range(STEPS + 1):
            u = gain @ x
            costs += (x * (Q @ x)).sum(axis=0) + (u * (R @ u)).sum(axis=0)
            x = A @ x + B @ u
        return costs
