"""The default estimator, against a textbook Kalman filter and replays of the plant."""

import json
import warnings

import casadi
import numpy as np
import pytest

import slsdist
from benchmarks.sensors import KalmanFilter, cost_ratios, random_plant
from tests.support import assert_same_bits, cli, events, slow_but, summary

OFFSET_FREE = {"mpc.offset_free": True}


def masses(count, kept=0.9, every=1, **options):
    """Of which every so many measure their position."""
    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2.5 * np.eye(count)
    A = np.kron(np.eye(count), [[1, 0.3 * kept], [0, kept]]) + np.kron(springs, [[0.09, 0], [0.3, 0]])
    sensors = {"C": np.kron(np.eye(count)[::every], [1, 0]), "sensor_noise": 0.01, "process_noise": [0.01, 0.05]}
    return slsdist.System(A, np.kron(np.eye(count), [[0.09], [0.3]]), 2, **sensors | options)


def idle(system, **settings):
    """A distributed controller that only estimates."""
    return slsdist.Controller(system, "droop", processes=0, settings={"droop.gain": 0} | settings)


def loop(controller, system, x, steps, read=lambda t, y: y, load=0.0, **arguments):
    states = [np.asarray(x, float)]
    for t in range(steps):
        u = controller.step(read(t, system.sensors.C @ states[-1]), **arguments)
        states.append(system.A @ states[-1] + system.B @ u + load)
    return np.array(states)


def with_gaps(share):
    rng = np.random.default_rng(0)
    return lambda t, y: np.where(rng.random(len(y)) < share, np.nan, y)


@pytest.mark.parametrize("name", ["droop", "lqr"])
def test_with_gaps_feedthrough_and_other_inputs_it_is_kalmans_filter(name):
    rng = np.random.default_rng(0)
    D = rng.normal(size=(3, 3))
    system = masses(3, D=D)
    kalman = KalmanFilter(system)
    kalman.x = rng.normal(size=6)
    read = with_gaps(0.4)
    applied = rng.normal(size=3)
    with slsdist.Controller(system, name, processes=0) as controller:
        controller.reset(applied, estimate=kalman.x)
        for t in range(30):
            y = read(t, rng.normal(size=3)) if t < 12 else rng.normal(size=3)
            controller.step(y, applied=applied)
            np.testing.assert_allclose(controller.estimate, kalman.correct(y - D @ applied), atol=5e-3)
            applied = kalman.predict(rng.normal(size=3))


@pytest.mark.parametrize("name", slow_but(["sls", "layered", "dlmpc", "central-mpc", "lqr"], "sls"))
def test_masses_rest_on_their_reference_with_gaps_and_an_unknown_load(name):
    system = masses(8)
    load = system.B @ np.random.default_rng(1).normal(size=8)
    reference = np.kron(np.linspace(1, 2, 8), [1, 0])
    with slsdist.Controller(system, name, processes=0, settings=OFFSET_FREE) as controller:
        x = loop(controller, system, np.zeros(16), 160, with_gaps(1 / 3), load, reference=reference)
    np.testing.assert_allclose(x[-1], reference, atol=1e-3)


@pytest.mark.slow
def test_a_good_first_guess_is_not_spoilt_where_few_states_are_read():
    """A filter that starts wide costs over a hundred times as much here."""
    with warnings.catch_warnings(action="ignore"):
        assert max(cost_ratios(random_plant(100), {"controller": "lqr"})) < 1.1


def test_without_offset_free_a_lasting_misfit_is_reported():
    system = masses(3, process_noise=1e-3)
    with slsdist.Controller(system, "lqr") as controller, pytest.warns(RuntimeWarning) as said:
        loop(controller, system, np.zeros(6), 60, load=system.B @ [0, 1.0, 0])
    assert any("at odds with the readings" in str(each.message) for each in said)


@pytest.mark.parametrize(
    ("C", "told"),
    [
        (np.kron(np.eye(3)[:2], [1, 0]), "subsystem 2 is not estimated, because the sensors cannot tell it from"),
        (np.kron(np.eye(3), [0, 1]), "subsystems 0, 1, 2 is not estimated, because at rest it changes no reading"),
    ],
)
def test_loads_that_cannot_be_told_apart_are_named(C, told):
    with slsdist.Controller(masses(3, C=C), "lqr", settings=OFFSET_FREE) as controller:
        assert told in " ".join(controller.choices)


def test_sensors_of_one_thing_give_one_disturbance():
    system = slsdist.System([[0.9]], [[1.0]], C=[[1.0], [2.0]], sensor_noise=0.01)
    with slsdist.Controller(system, "lqr", settings=OFFSET_FREE) as controller:
        assert "2 sensors tell 1 constant" in controller.choices[-1]
        assert loop(controller, system, [0.0], 150, load=0.5, reference=[1.0])[-1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("offset_free", [False, True])
def test_the_first_estimate_of_heated_rooms_is_their_steady_state(offset_free):
    A = np.kron(np.eye(2), [[0.85, 0.1], [0.02, 0.98]]) + np.kron([[0, 0.02], [0.02, 0]], [[1, 0], [0, 0]])
    air = np.kron(np.eye(2), [1, 0])
    system = slsdist.System(A, 1e-3 * air.T, 2, C=air, sensor_noise=0.1, process_noise=0.01)
    cost = slsdist.Cost(Q=[1, 0], R=1e-6)
    with slsdist.Controller(system, "lqr", cost=cost, settings={"mpc.offset_free": offset_free}) as controller:
        weather = None if offset_free else np.tile([0.03 * 273, 0], 2)
        controller.step([293.0, 290.0], reference=[293, np.nan] * 2, disturbance=weather)
        np.testing.assert_allclose(controller.estimate, [293, 293, 290, 290], atol=0.3)


@pytest.mark.slow
def test_few_sensors_widen_the_reach_and_the_error_dies_away():
    system = masses(12, kept=1.05, every=6)
    with pytest.raises(slsdist.InfeasibleError, match=r"would diverge.*estimator.reach to \d+") as refusal:
        idle(system, **{"estimator.reach": 1})
    remedy = int(str(refusal.value).split("estimator.reach to ")[1].split(",")[0])
    for settings in ({}, {"estimator.reach": remedy}, {"locality": "auto"}):
        with idle(system, **settings) as controller:
            controller.reset(estimate=np.cos(np.arange(system.n)))
            loop(controller, system, np.zeros(system.n), 500)
            assert np.abs(controller.estimate).max() < 1e-3
    with pytest.warns(RuntimeWarning, match="beyond the locality of 1"):
        idle(system, locality=1).close()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate's error")
def test_line_flows_alone_tell_the_flows_within_a_short_reach():
    grid = slsdist.mesh_scenario(4, 4).system
    lines = grid.links[np.argsort(grid.links[:, 0], kind="stable")]
    flows = np.eye(32)[2 * lines[:, 0]] - np.eye(32)[2 * lines[:, 1]]
    sizes = np.bincount(lines[:, 0], minlength=16)
    system = slsdist.System(
        grid.A, grid.B, 2, 1, C=flows, sensor_sizes=sizes, sensor_noise=0.01, process_noise=[0, 0.2]
    )
    with pytest.raises(slsdist.InfeasibleError, match="would diverge"):
        idle(system, **{"estimator.reach": 2, "estimator.boundary": "known"})
    with idle(system, **{"estimator.reach": 2}) as controller:
        controller.reset(estimate=np.cos(np.arange(32)))
        loop(controller, system, np.zeros(32), 600)
        assert np.abs(flows @ controller.estimate).max() < 1e-2


def test_a_reading_moves_only_the_estimates_within_reach():
    with idle(masses(9), **{"estimator.reach": 2}) as controller:
        controller.reset(estimate=np.zeros(18))
        controller.step(np.eye(9)[0])
        assert controller.estimate[4:6].any() and not controller.estimate[6:].any()


def test_what_no_sensor_tells_is_refused_if_it_grows_and_reported_if_it_stays():
    def hidden(pole):
        return slsdist.System(np.diag([0.5, pole]), np.eye(2), C=[[1.0, 0]], communication=[(0, 1)])

    with pytest.raises(slsdist.InfeasibleError, match=r"diverge at subsystem 1.*no estimator could do better"):
        idle(hidden(1.1))
    with pytest.warns(RuntimeWarning, match="subsystem 1 never dies away"):
        idle(hidden(1.0)).close()
    idle(hidden(0.99)).close()


def test_a_sensor_that_fails_for_good_is_reported_only_if_it_is_needed():
    def failing(t, y):
        return np.where(np.arange(len(y)) == 1, np.nan, y) if t > 3 else y

    system = masses(5, kept=1.0)
    with idle(system) as controller:
        x = loop(controller, system, np.cos(np.arange(10)), 150, failing)
        assert np.abs(controller.estimate - x[-2]).max() < 1e-4
    apart = slsdist.System(np.diag([0.5, 1.01]), np.eye(2), C=np.eye(2))
    with idle(apart) as controller, pytest.warns(RuntimeWarning, match="subsystem 1 have given no reading"):
        loop(controller, apart, [1, 1], 45, failing)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 116))
def test_the_error_on_a_random_plant_dies_away_with_gaps(seed):
    system = random_plant(seed)
    rng = np.random.default_rng(seed)
    error = rng.normal(size=system.n)
    with idle(system) as controller:
        controller.reset(estimate=error)
        loop(controller, system, np.zeros(system.n), 1_000, with_gaps(0.2))
        assert np.abs(controller.estimate).max() < 0.01


@pytest.mark.slow
def test_the_cost_on_random_plants_is_that_of_kalmans_filter_with_centralized_mpc():
    with warnings.catch_warnings(action="ignore"):
        ratios = np.array([cost_ratios(random_plant(seed), {"controller": "layered"}) for seed in range(100, 108)])
    assert (np.median(ratios, axis=0) < 1.05).all()


def test_lost_messages_change_the_estimate_a_little():
    scenario = slsdist.Scenario(masses(5), 80, initial_state=np.tile([1.0, 0.5], 5))
    whole, lossy = (slsdist.run(scenario, "dlmpc", processes=0, settings={"network.loss": p}) for p in (0, 0.3))
    assert lossy.cost < 1.2 * whole.cost and np.abs(lossy.x[-1]).max() < 0.05


def test_an_estimator_does_not_hear_over_a_link_that_is_down():
    def estimate(**settings):
        with slsdist.Controller(masses(2), "sls", processes=0, settings=settings) as controller:
            controller.reset(estimate=np.zeros(4))
            controller.step([1.0, 0.0])
            return controller.estimate[2:]

    assert estimate().any() and not estimate(**{"network.down": [{"buses": [0, 1]}]}).any()


def test_over_a_dead_link_the_last_estimate_stands_in_and_a_shared_sensor_is_missing():
    A = np.array([[0.5, 0.4], [0.0, 0.5]])
    system = slsdist.System(A, np.eye(2), C=[[1.0, -1.0]], sensor_sizes=[1, 0], sensor_noise=0.1)
    with slsdist.Controller(
        system, "sls", processes=0, settings={"network.down": [{"buses": [0, 1], "first": 1}]}
    ) as controller:
        controller.reset(estimate=[3.0, 2.0])
        u = controller.step([1.0])
        own = 3.0
        for _ in range(3):
            own = 0.5 * own + 0.4 * 2.0 + u[0]
            u = controller.step([100.0])
            assert controller.estimate[0] == pytest.approx(own)


def test_the_estimate_on_a_grid_moves_with_the_setpoint():
    settings = {"sensors.states": "angle", "sensors.noise": 1e-9, "noise.scale": 0, "setpoints.first": 2, "steps": 6}
    run = slsdist.run(slsdist.mesh_scenario(1, 3, settings=settings), "lqr", out="run")
    np.testing.assert_allclose(
        [line["estimate"] for line in events("run", 1, "state_estimate")], run.x[:-1, 2:4], atol=1e-6
    )
    assert np.abs(run.x).max() > 0.1


def test_a_forecast_enters_the_first_estimate():
    system = slsdist.System(np.diag([0.5, 0.9]), [[1.0], [0]], 2, C=[[1.0, 0]])
    with slsdist.Controller(system, "lqr", cost=slsdist.Cost(Q=[1, 0])) as controller:
        controller.step([0.0], disturbance=[0, 28.0])
        assert controller.estimate[1] == pytest.approx(280)


def test_a_robust_run_starts_its_estimate_at_the_true_state():
    scenario = slsdist.Scenario(masses(2, sensor_noise=0.0), 2, initial_state=[0, 1, 0, -1])
    slsdist.run(scenario, "dlmpc", processes=0, settings={"mpc.disturbance_max": 1e-3}, out="run")
    assert events("run", 0, "state_estimate")[0]["estimate"] == pytest.approx([0, 1])


def test_the_estimate_follows_an_outage_and_an_update():
    system = masses(4, sensor_noise=0.0)
    outages = [{"step": 4, "line": (1, 2)}, {"step": 6, "actuator": 0}, {"step": 8, "sensors": 3}]
    scenario = slsdist.Scenario(system, 14, initial_state=np.tile([1.0, 0], 4), outages=outages)
    slsdist.run(scenario, "dlmpc", processes=0, out="run")
    lines = events("run", 3, "state_estimate")
    assert [line["readings"] == [None] for line in lines] == [False] * 8 + [True] * 6
    lines = [line for bus in range(4) for line in events("run", bus, "state_estimate")]
    np.testing.assert_allclose([line["estimate"] for line in lines], [line["truth"] for line in lines], atol=1e-4)

    softer = masses(4, kept=0.7)
    with slsdist.Controller(system, "dlmpc", processes=0) as controller:
        controller.reset(estimate=np.ones(8))
        x = loop(controller, system, np.ones(8), 3)
        last = controller.step(system.sensors.C @ x[-1])
        controller.update(system=softer)
        x = loop(controller, softer, softer.A @ x[-1] + softer.B @ last, 4)
        np.testing.assert_allclose(controller.estimate, x[-2], atol=1e-9)


def test_delayed_inputs_enter_the_estimate_when_they_act():
    scenario = slsdist.Scenario(masses(3, sensor_noise=0.0, input_delay=[2, 0, 1]), 10, setpoints={1: [1, 0] * 3})
    slsdist.run(scenario, "central-mpc", out="run")
    for bus in range(3):
        lines = events("run", bus, "state_estimate")
        np.testing.assert_allclose([line["estimate"] for line in lines], [line["truth"] for line in lines], atol=1e-9)


@pytest.mark.parametrize("name", ["droop", "central-mpc"])
def test_a_nonlinear_plant_gets_the_extended_filter(name):
    x, u = casadi.SX.sym("x", 4), casadi.SX.sym("u", 2)
    speeds = x[1::2] + 0.1 * (u - 4 * casadi.sin(x[::2]) + casadi.sin(x[[2, 0]] - x[::2]))
    following = casadi.vec(casadi.horzcat(x[::2] + 0.1 * speeds, speeds).T)
    f = casadi.Function("f", [x, u], [following])
    jacobian = casadi.Function("A", [x, u], [casadi.jacobian(following, x)])
    sensors = {"C": np.kron(np.eye(2), [1, 0]), "sensor_noise": 0.1, "process_noise": 0.02}
    system = slsdist.System.from_casadi(f, 2, 1, operating_point=np.zeros(4), **sensors)
    rng = np.random.default_rng(0)
    with slsdist.Controller(system, name, processes=0) as controller:
        kalman = KalmanFilter(controller.system)
        kalman.x = np.array([2.0, 0, -2.5, 0])
        controller.reset(estimate=kalman.x)
        for _ in range(12):
            y = kalman.x[::2] + rng.normal(0, 0.1, 2)
            pushed = controller.step(y)
            estimate = kalman.correct(y)
            np.testing.assert_allclose(controller.estimate, estimate, atol=1e-6)
            kalman.A = jacobian(estimate, pushed).full()
            kalman.predict(pushed)
            kalman.x = f(estimate, pushed).full().ravel()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["layered", "dlmpc"])
def test_robust_mpc_keeps_the_true_state_within_its_bounds(name):
    system = masses(3, sensor_noise=0.02, process_noise=[0.0, 0.005])
    limits = slsdist.Constraints(state_max=[1.0, np.inf])
    robust = {"mpc.disturbance_max": [0, 0.005], "mpc.noise_max": 0.05, "mpc.period": 1}
    farthest = []
    for settings in ({"mpc.period": 1}, robust):
        with (
            warnings.catch_warnings(action="ignore"),
            slsdist.Controller(system, name, constraints=limits, processes=0, settings=settings) as controller,
        ):
            controller.reset(estimate=np.zeros(6))
            x = loop(controller, system, np.zeros(6), 30, lambda t, y: y - 0.05, [0, 0.005] * 3, reference=[2, 0] * 3)
        farthest.append(x[:, ::2].max())
    assert farthest[0] > 1.02 and 0.6 < farthest[1] <= 1.0


def test_the_tube_allows_for_the_error_of_the_estimate():
    """With one state and a gain L, the error is at most (w (1 - L) + v L) / (1 - a (1 - L))."""
    a, w, v = 0.8, 0.01, 0.1
    system = slsdist.System([[a]], [[1.0]], C=[[1.0]], sensor_noise=v, process_noise=w)
    kalman = KalmanFilter(system)
    gain = kalman.correct(np.ones(1))[0]
    error = (w * (1 - gain) + v * gain) / (1 - a * (1 - gain))
    settings = {"mpc.disturbance_max": w, "mpc.noise_max": v}
    limits = slsdist.Constraints(state_max=1.0)
    with slsdist.Controller(
        system, "dlmpc", cost=slsdist.Cost(R=1e-3), constraints=limits, processes=0, settings=settings
    ) as controller:
        with pytest.warns(RuntimeWarning, match=r"reset\(estimate"):
            controller.step([0.0])
        with pytest.warns(RuntimeWarning, match="missing reading|cannot be reached"):
            controller.step([np.nan], reference=[5.0])
        assert 1 - error - gain * (a * error + w + v) - 1e-3 < controller.plan.x[1, 0] < 1 - error


@pytest.mark.slow
def test_workers_read_d_and_drop_readings_as_the_coordinator_does():
    system = masses(20, every=2, D=0.5 * np.eye(20)[::2])
    scenario = slsdist.Scenario(system, 12, initial_state=np.ones(40), settings={"simulation.missing": 0.3})
    slsdist.save_scenario(scenario, "s.json")
    run = slsdist.run(scenario, "sls", processes=0, out="alone")
    cli(
        "run",
        "--scenario",
        "s.json",
        "--controller",
        "sls",
        "--set",
        "simulation.missing=0.3",
        "--processes",
        1,
        "--out",
        "packed",
    )
    assert_same_bits("alone", "packed")
    lines = [line for bus in range(0, 20, 2) for line in events("packed", bus, "state_estimate")]
    assert summary("packed")["missing_readings"] == sum(line["readings"] == [None] for line in lines) > 20
    for line in events("packed", 4, "state_estimate")[1:]:
        t = line["step"]
        assert line["truth"] == run.x[t, 8:10].tolist()
        assert line["readings"] in ([None], pytest.approx([run.x[t, 8] + 0.5 * run.u[t - 1, 4]], abs=0.05))
    cli("report", "packed")
    with open("packed/report.html", encoding="utf-8") as page:
        data = json.loads(page.read().split('type="application/json">')[1].split("</script>")[0])
    assert data["sensed"] and any("readings were missing" in remark for remark in data["remarks"])


def test_rate_limits_count_from_what_was_applied():
    limits = slsdist.Constraints(input_rate=0.1)
    with slsdist.Controller(slsdist.System([[0.9]], [[1.0]]), "lqr", constraints=limits) as controller:
        assert controller.step([-5.0]) == pytest.approx(0.1)
        with pytest.raises(slsdist.InputError):
            controller.step([np.nan], applied=[2.0])
        assert controller.step([-5.0]) == pytest.approx(0.2)
        assert controller.step([-5.0], applied=[-1.0]) == pytest.approx(-0.9)


@pytest.mark.parametrize(
    ("system", "settings", "action", "message"),
    [
        (masses(2), {}, lambda c: c.step([np.inf, 0]), "infinity"),
        (masses(2), {}, lambda c: c.reset(estimate=[1, 2]), "each of the 4 states"),
        (masses(2), {}, lambda c: c.step([0, 0], applied=[1]), "each of the 2 inputs"),
        (masses(2), {"estimator.method": "localized"}, lambda c: c.step([None, 0]), "kalman"),
        (slsdist.System([[0.5]], [[1.0]]), {}, lambda c: c.reset(estimate=[1]), "sensors"),
        (masses(2), {"mpc.noise_max": 1}, None, "robust MPC with sensors"),
        (masses(2), {"mpc.disturbance_max": 0.01}, None, "Set mpc.noise_max"),
    ],
)
def test_bad_input_names_its_cause(system, settings, action, message):
    with pytest.raises(slsdist.InputError, match=message):
        action(slsdist.Controller(system, "dlmpc", processes=0, settings=settings))
