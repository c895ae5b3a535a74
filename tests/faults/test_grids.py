"""The cases of grids.py, as they stand and with other arguments."""

import pytest

from tests.faults import grids

pytestmark = pytest.mark.slow

OTHERS = {
    "fast_static_exciter": {"gain": 250.0, "lag": 0.005, "at": 6, "within": 0.004},
    "fast_rotating_exciter": {"gain": 300.0, "field_lag": 0.05, "at": 4, "within": 0.004},
    "added_case": {"base": 250.0, "mw": -20.0},
    "exciter_beyond_limit": {"models": ("ESST1A", "EXAC4"), "at": 3},
    "governor_beyond_limit": {"models": ("GAST",), "at": 3, "mw": 30.0},
    "esst4b_capped_source": {"most": 3.0, "kp": 7.0, "gain": 20.0, "at": 3},
    "computed_ceiling": {"models": ("ESDC2A", "IEEEX1"), "ke": 1.0, "e2": 4.0, "at": 3},
    "exst1_floor": {"gain": 50.0, "at": 3, "mw": -15.0},
    "swing_behind_dc_line": {"mw": 70.0, "to": 5},
    "table_over_angles": {"table": ((-20.0, 2.0), (0.0, 1.0), (20.0, 2.0)), "degrees": -6.0, "control": 3},
    "table_over_ratios": {"ratio": 0.96, "degrees": 0.0, "control": 1},
    "rated_in_current": {"flag": "xfrrat", "volts": 0.97},
    "plant_power_limit": {"most": 0.63, "base": 50.0},
    "plant_without_compensation": {"ki": 12.0, "mw": -30.0},
    "plant_meters_remote_branch": {"x": 0.04, "mw": 35.0},
    "short_current_table": {"low": (0.9, 0.05), "high": (1.05, 0.25), "mw": 50.0},
    "load_model_at_idle_unit": {"model": "MYLOAD", "at": 6},
    "esac1a_ceiling": {"most": 5.0, "gain": 300.0, "at": 3},
    "hydro_at_full_gate": {"temporary": 0.15, "turbine": 1.1, "at": 3},
    "agc_in_islands": {"local": 195.0, "seconds": 70},
    "overloaded_tie": {"rating": 81.0, "mw": 65.0, "seconds": 12},
    "scarce_storage": {"storage_seconds": 3.0},
}
SHORTER = {"overloaded_tie": {"seconds": 12}}


@pytest.mark.parametrize("usual", [True, False])
@pytest.mark.parametrize("name", OTHERS)
def test_it_is_right(name, usual):
    right, what = getattr(grids, name)(**(SHORTER.get(name, {}) if usual else OTHERS[name]))
    assert right, what
