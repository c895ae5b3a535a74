"""The cases of runtime.py, as they stand and with other arguments."""

import math

import pytest

import slsdist
from tests.faults import runtime as r

QUICK = [
    (r.killed_controller, {"first": 7, "steps": 12}),
    (r.failed_overwrite, {"step": 3}),
    (r.forked_exit, {"out": "result"}),
    (r.interrupted_step, {"moments": 25}),
    (r.error_cell, {}),
    (r.error_cell, {"cell": "####", "delimiter": ","}),
    (r.error_cell, {"cell": "#¡VALOR!", "delimiter": "\t"}),
    (r.signal_unit, {}),
    (r.signal_unit, {"key": "signals.disturbances", "column": "frequency", "unit": "mHz", "factor": 2e-3 * math.pi}),
    (r.bus_unit, {}),
    (r.price_heading, {}),
    (r.price_heading, {"heading": "Step;Bus;Input price", "rows": ("0;0;2", "5;1;-3,5")}),
]
SLOW = [
    (r.same_out, {}),
    (r.same_out, {"slow": "dlmpc", "quick": "lqr"}),
    (r.killed_controller, {}),
    (r.killed_controller, {"controller": "layered", "processes": 2, "reference": (-3.0, 0.5)}),
    (r.failed_overwrite, {}),
    (r.failed_overwrite, {"step": 30, "processes": 2}),
    (r.empty_status, {}),
    (r.empty_status, {"controller": "layered", "step": 5, "contents": b"\0" * 300}),
    (r.busy_caller, {"seconds": 5, "settings": {"runtime.timeout": 1}}),
    (r.forked_exit, {}),
    (r.forked_lock, {}),
    (r.forked_lock, {"pool": True, "processes": 0}),
    (r.interrupted_step, {}),
    (r.interrupted_step, {"controller": "dlmpc", "at": 0, "moments": 150}),
    (r.interrupted_step, {"controller": "lqr", "at": 20, "moments": 1_000, "recorded": False}),
    (r.interrupted_fork, {}),
    (r.interrupted_fork, {"processes": 4, "fork": 3, "name": "SIGTERM"}),
    (r.bus_unit, {"column": "inertia", "unit": "ms", "other": "s"}),
    (r.ambiguous_load, {}),
    (r.ambiguous_load, {"load": "1.180", "delimiter": "\t"}),
]


@pytest.mark.parametrize(
    ("case", "arguments"),
    [*QUICK, *(pytest.param(*each, marks=pytest.mark.slow) for each in SLOW)],
    ids=lambda each: getattr(each, "__name__", None) or "-".join(each),
)
@pytest.mark.slow
def test_it_is_right(case, arguments):
    right, what = case(**arguments)
    assert right, what


@pytest.mark.slow
def test_a_forked_child_is_told_that_the_workers_are_not_its_own():
    text = """
        with sls.Controller(model, "dlmpc", processes=2) as shared, sls.Controller(model, processes=0) as private:
            if child := os.fork():
                status = os.waitpid(child, 0)[1]
                print(json.dumps([status, len(drive(shared, 2)), shared.restarts]))
            else:
                drive(private, 2)
                try:
                    drive(shared, 1)
                except sls.SlsdistError as error:
                    sys.exit("forked child" not in str(error))
                sys.exit(1)
    """
    with r.scratch() as folder:
        assert r.program(folder, text) == [0, 2, 0]


@pytest.mark.slow
def test_a_late_interrupt_reaches_a_caller_that_takes_no_more_steps():
    text = """
        signal.signal(signal.SIGINT, signal.default_int_handler)
        controller = sls.Controller(model, "lqr", out="result")
        def interrupt(frame, *_):
            if frame.f_code.co_name == "commit":
                sys.setprofile(None)
                signal.raise_signal(signal.SIGINT)

        sys.setprofile(interrupt)
        controller.step([1.0, 0.0])
        try:
            time.sleep(30)
        except KeyboardInterrupt:
            print(controller.steps)
    """
    with r.scratch() as folder:
        assert r.program(folder, text, patience=20) == 1


def test_leaving_by_sys_exit_finishes_the_record():
    model = slsdist.System([[0.5]], [[1.0]])
    with pytest.raises(SystemExit), slsdist.Controller(model, "lqr", out="result") as controller:
        controller.step([1.0], reference=[2.0])
        raise SystemExit
    run = slsdist.load_run("result")
    assert run.status == "interrupted" and run.states.tolist() == [[1.0]]


def test_a_warning_that_is_an_error_leaves_the_step_untaken():
    limits = slsdist.Constraints(input_max=0.1, state_max=1.0)
    with slsdist.Controller(slsdist.System([[0.9]], [[1.0]]), constraints=limits, processes=0) as controller:
        with pytest.raises(RuntimeWarning, match="infeasible"), r.warnings.catch_warnings(action="error"):
            controller.step([5.0])
        assert controller.steps == 0
