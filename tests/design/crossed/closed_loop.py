"""The oracle: the input that the manual promises at each step of a run, given what had been measured and applied."""

from dataclasses import replace

import numpy as np

from tests.design.crossed.agc import agc_inputs
from tests.design.crossed.estimation import bounds_with_sensors, offsets_from_states
from tests.design.crossed.feedback import Response, Tracker, riccati_gain, tracker_responses, tube_of
from tests.design.crossed.planning import Plan, Planner, plan_length
from tests.design.crossed.targets import AT_BOUND, target_at


class Oracle:
    """`inputs` runs it, once. That leaves the `due_steps` of plans, and what was `withheld` of each correction."""

    def __init__(self, problem, record):
        self._problem = problem
        self._record = record
        self._settings = problem.settings
        self._models = [self._model_at(step) for step in range(problem.steps)]
        self._made = {}
        self._offsets = np.zeros_like(record.seen)
        if self._settings.get("mpc.offset_free"):
            self._offsets = record.offsets if problem.sensors else offsets_from_states(problem, record, self._models)
        self._made_at = 0
        self.due_steps = []
        self.withheld = np.zeros_like(record.asked)

    def inputs(self):
        laws = {
            "none": self._none,
            "droop": self._droop,
            "agc": self._agc,
            "algorithm": self._algorithm,
            "lqr": self._lqr,
            "lqr-unsaturated": self._lqr,
            "sls": self._sls,
        }
        wanted = laws.get(self._problem.controller, self._mpc)()
        if self._problem.controller == "lqr-unsaturated":
            return np.array(list(wanted))
        sent = self._record.applied
        return np.array([self._clipped(u, self._problem.sent_before(sent, t)) for t, u in enumerate(wanted)])

    def _clipped(self, wanted, last):
        problem = self._problem
        within_rates = wanted.clip(last - problem.input_rate, last + problem.input_rate)
        return within_rates.clip(problem.input_min, problem.input_max)

    def _model_at(self, step):
        """Buses that learn their model say in their logs what they have learnt."""
        problem = self._problem
        record = self._record
        model = problem.models[step]
        if record.learnt is not None:
            return model.with_entries(record.learnt[step])
        if record.shares is not None:
            shares = record.shares[step][problem.bus_of_state]
            return replace(model, A=np.einsum("it,tij->ij", shares, [each.A for each in problem.topologies]))
        return model

    def _responses_for(self, model):
        key = model.A.tobytes() + model.B.tobytes()
        if key not in self._made:
            self._made[key] = tracker_responses(self._problem, model)
        return self._made[key]

    def _responses(self, step):
        if self._record.shares is None:
            return self._responses_for(self._models[step])
        shares = self._record.shares[step][self._problem.bus_of_state]
        of_topologies = [self._responses_for(model)[0] for model in self._problem.topologies]
        return [Response(*(np.einsum("jt,tkij->kij", shares, phi) for phi in zip(*of_topologies, strict=True)))]

    def _tracker(self):
        changes = self._record.shares is not None or self._record.learnt is not None
        return Tracker(self._problem, keeps_responses=changes and self._settings.get("sls.method") != "lqr")

    def _state(self, step):
        return self._record.seen[step] + self._problem.origin(step)

    def _target(self, step):
        disturbance = self._problem.forecast + self._offsets[step]
        return target_at(self._problem, self._models[step], step, disturbance, self._tube(step))

    def _cancelling(self, step):
        """On a grid, each bus answers its own load between plans too."""
        problem = self._problem
        has_inputs = all(model.working.all() for model in problem.models)
        local = problem.on_grid and has_inputs and not any(row.on_input.any() for row in problem.rows)
        return -np.linalg.pinv(problem.models[0].B) @ self._offsets[step] * local

    def _has_outage(self, step):
        return bool(self._problem.outage) and self._problem.outage["step"] == step

    def _has_new_reference(self, step):
        problem = self._problem
        references = problem.setpoints if problem.references is None else problem.references
        return step == 0 or (references[step] != references[step - 1]).any()

    def _none(self):
        return 0 * self._record.asked

    def _droop(self):
        weighted = self._problem.Q.diagonal() > 0
        for x, model in zip(self._record.seen, self._models, strict=True):
            yield -self._settings["droop.gain"] * np.linalg.pinv(model.B[weighted]) @ x[weighted]

    def _algorithm(self):
        """The law of `Neighbourly`."""
        problem = self._problem
        first_states = np.searchsorted(problem.bus_of_state, range(len(problem.hops)))
        angles = self._record.seen[:, first_states]
        frequencies = self._record.seen[:, first_states + 1]
        neighbours = problem.hops == 1
        for t in range(problem.steps):
            if self._has_outage(t) and (line := problem.outage.get("line")):
                neighbours[line, line[::-1]] = False
            own = -0.4 * angles[t] - 0.6 * frequencies[t] - 0.05 * angles[: t + 1].sum(axis=0)
            yield (own - 0.1 * neighbours @ frequencies[t])[problem.bus_of_input]

    def _agc(self):
        return agc_inputs(self._problem, self._record)

    def _lqr(self):
        for t, model in enumerate(self._models):
            target = self._target(t)
            if t == 0 or self._has_outage(t):
                gain = riccati_gain(self._problem, model, 20_000)
            yield target.u + gain @ (self._state(t) - target.x)

    def _sls(self):
        """The target is renewed once in a period."""
        tracker = self._tracker()
        began = 0
        for t in range(self._problem.steps):
            if self._has_new_reference(t) or self._has_outage(t) or t - began == self._record.period:
                began = t
                target = self._target(t)
            yield target.u + tracker.correction(self._state(t) - target.x, self._responses(t))

    def _mpc(self):
        problem = self._problem
        layered = problem.controller == "layered"
        period = self._record.period if layered else 1
        plan = self._before_any_plan()
        began = 0
        for t in range(problem.steps):
            is_due = self._has_new_reference(t) or t - began == period
            if is_due:
                self.due_steps.append(t)
            revisers = self._record.plans.get(t)
            if is_due or (t in self._record.plans and not revisers):
                began = self._made_at = t
                plan = self._planned(t, plan)
                tracker = self._tracker()
            elif revisers:
                states = np.isin(problem.bus_of_state, revisers)
                inputs = np.isin(problem.bus_of_input, revisers)
                plan = self._revised(t, plan, states, inputs)
                tracker.forget(states)
            yield self._tracked(t, plan, tracker) if layered else plan.at(t)[1]

    def _before_any_plan(self):
        """Until the first plan arrives, the last input holds."""
        delay = self._settings.get("mpc.delay", 0)
        x = np.zeros((delay, len(self._problem.Q)))
        return Plan(first=0, chosen_from=delay, x=x, u=np.tile(self._problem.initial_input, (delay, 1)))

    def _tube(self, step):
        if "mpc.disturbance_max" not in self._settings:
            return None
        problem = self._problem
        bound = np.resize(self._settings["mpc.disturbance_max"], len(problem.Q))
        error = 0 * bound
        if problem.sensors:
            bound, error = bounds_with_sensors(problem, self._models[step], bound)
        return tube_of(self._responses(step)[0], bound, error, plan_length(self._settings))

    def _planned(self, step, old):
        """A late plan starts from the state that is predicted under the plan in force and its tracker."""
        problem = self._problem
        target = self._target(step)
        tracker = self._tracker()
        sent = list(self._record.applied[:step])
        states = [self._state(step)]
        arrival = step + self._settings.get("mpc.delay", 0)
        for t in range(step, arrival):
            x, u = old.at(t)
            u = u + self._cancelling(step) - self._cancelling(old.first)
            if problem.controller == "layered":
                u = u + tracker.correction(states[-1] - x, self._responses(step))
            sent.append(self._clipped(u, problem.sent_before(sent, t)))
            states.append(target.step(states[-1], problem.acting(sent, t)))
        plan = Planner(problem, target, states[-1], sent, self._tube(step)).plan()
        return replace(plan, first=step, x=np.vstack([*states[:-1], plan.x]), u=np.vstack([*sent[step:], plan.u]))

    def _revised(self, step, old, states, inputs):
        """Only those states and inputs change. No line joins them to the others."""
        target = replace(old.target, model=self._models[step])
        planner = Planner(self._problem, target, self._state(step), self._record.applied[:step])
        new = planner.revised(old, after_outage=self._has_outage(step))
        age = step - old.first
        rows = self._problem.state_bounds + self._problem.rows
        limits = np.r_[inputs, inputs, [row.on_state[states].any() or row.on_input[inputs].any() for row in rows]]
        return replace(
            new,
            x=np.where(states, new.x, old.x[age:]),
            u=np.where(inputs, new.u, old.u[age:]),
            values=np.where(limits, new.values, old.values[age:]),
            multipliers=np.where(limits, new.multipliers, old.multipliers[age:]),
        )

    def _tracked(self, step, plan, tracker):
        problem = self._problem
        x, u = plan.at(step)
        u = u + self._cancelling(step) - self._cancelling(self._made_at)
        state = self._state(step)
        correction = tracker.correction(state - x, self._responses(step))
        if self._settings["sls.model"] == "nonlinear":  # the inputs cancel what the linear response does not expect
            model = self._models[step]
            setpoint = problem.setpoints[step]
            correction = correction - np.linalg.pinv(model.B) @ (model.bend(state, setpoint) - model.bend(x, setpoint))
        holds = problem.has_alarms and step >= plan.chosen_from
        saturated = (u < problem.input_min + AT_BOUND) | (u > problem.input_max - AT_BOUND)
        wanted = u + correction * ~(holds & saturated)
        if step not in self._record.plans and step >= plan.chosen_from:
            applied = self._clipped(wanted, problem.sent_before(self._record.applied, step))
            self.withheld[step] = np.abs(u + correction - applied) * self._models[step].working
        return wanted
