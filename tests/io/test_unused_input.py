"""What a file holds and slsdist does not use gets a warning, and the rest is read as before."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from pypower.case9 import case9

import slsdist

PLANT = {"A": [[0.5, 0.1], [0.0, 0.5]], "B": np.eye(2), "state_sizes": 1}


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return action(), [str(each.message) for each in caught if each.category is UserWarning]


@pytest.mark.parametrize(
    ("given", "kept", "unused"),
    [
        ({}, None, None),
        ({"C": [[1, 0]], "D": 0}, [[1, 0, 0, 0]], None),
        ({"c": sp.csc_array([[1.0, 0]]), "d": sp.csc_array([[0, 2.0]])}, [[1, 0, 0, 2]], None),
        ({"C": np.zeros((0, 0)), "D": sp.csc_array((1, 2))}, None, None),
        ({"D": 1.0}, None, "D is not used"),
        ({"C": [[1, 2, 3]]}, None, "C and D are not used"),
        ({"C": "capacity"}, None, "C and D are not used"),
    ],
)
def test_the_outputs_in_a_plant_file_are_kept_or_get_a_warning(given, kept, unused):
    scipy.io.savemat("p.mat", PLANT | given)
    system, messages = warnings_of(lambda: slsdist.load_system("p.mat"))
    assert [unused in message for message in messages] == [True] * bool(unused)
    assert (system.outputs and system.outputs.on_signals.toarray().tolist()) == kept
    assert any("sensors.outputs" in note for note in system.notes) == bool(kept)
    assert system.sensors is None and system.A.toarray().tolist() == PLANT["A"]


@pytest.mark.parametrize(
    ("names", "problem"),
    [(list("abcdefgh"), "8 names for 9 buses"), ("abcdefghi", "1 names for 9 buses"), (7.0, "not a list of names")],
)
def test_bus_names_of_the_wrong_count_get_a_warning(names, problem):
    scenario, (message,) = warnings_of(lambda: slsdist.case_scenario(case9() | {"bus_name": names}))
    assert scenario.system.names is None and problem in message


@pytest.mark.parametrize(("names", "kept"), [(list("abcdefghi"), tuple("abcdefghi")), ([], None)])
def test_a_name_for_each_bus_or_for_none_gets_no_warning(names, kept):
    scenario, messages = warnings_of(lambda: slsdist.case_scenario(case9() | {"bus_name": names}))
    assert scenario.system.names == kept and not messages
