"""The models of a .dyr file in ANDES, against PSS/E's block diagrams."""

import numpy as np
import pytest

import slsdist
from slsdist.machines.linearization import Linearized
from slsdist.machines.loading import load
from slsdist.machines.psse.models import known_models
from slsdist.settings.recipe import Event
from slsdist.systems.machine_layout import FREQUENCY
from tests.machines.psse_cases import (
    GENROU,
    TGOV1,
    case_of,
    generator,
    machines,
    raw_text,
    said,
    simulator_of,
    six_buses,
)

pytestmark = pytest.mark.slow

SATURATION = "3 0.1 4 0.3"
EXCITERS = {
    "AC8B": f"0.02 20 5 4 0.05 99 -98 2 0.06 35 -14 0.2 0.3 1 0.5 97 0.01 {SATURATION}",
    "ESAC1A": f"0.01 1 2 400 0.02 14.5 -14 0.8 0.03 1.1 0.2 0.38 1 {SATURATION} 16 -15",
    "ESAC6A": f"0.02 500 0.1 0.2 9 3 75 -75 44 -36 1 19 92 75 0.08 0.02 0.17 1.9 1.6 {SATURATION}",
    "ESDC1A": f"0.01 46 0.06 0 0 9 -9 1 0.46 0.1 1 0 {SATURATION}",
    "ESDC2A": f"0.01 46 0.06 0 0 9 -9 1 0.46 0.1 1 0 {SATURATION}",
    "ESST1A": "1 1 0.01 9 -9 1 10 0.2 0.3 200 0.02 7 -6 8 -5 0.04 0.001 1 4.5 6",
    "ESST3A": "0.02 0.2 -0.2 8 1 5 20 0 99 -99 1 3.6 0.4 9 0.01 0.05 9 3 0.4 99 0",
    "ESST4B": "0.01 10 10 1 -0.8 0.02 1 0 1 -0.8 0 6 0.3 12 0.1 0.05 0",
    "EXAC1": f"0.01 1 1 400 0.02 14 -14 0.8 0.03 1 0.2 0.38 1 {SATURATION}",
    "EXAC2": f"0.01 1 1 400 0.01 8 -8 25 105 -95 0.6 4 1 0.03 1 0.28 0.35 1 9 {SATURATION}",
    "EXAC4": "0.01 1 -1 1 10 200 0.015 5.6 -4.5 0",
    "EXDC2": f"0.02 20 0.02 1 1 5.2 -4 1 0.8 0.07 1.2 0 {SATURATION}",
    "EXPIC1": f"0 4 1 1 -1 0.01 0 0 1 -1 0 1 1 8 0 0 0 {SATURATION} 6 0 0.08",
    "EXST1": "0.02 9 -9 1 10 100 0.02 7 -6 0.05 0 1",
    "IEEET1": f"0.01 40 0.04 7 -7 1 0.8 0.03 1 0 {SATURATION}",
    "IEEET3": "0.01 120 0.15 9 -9 0.5 0.02 0.6 1.2 1.1 4.2 0.9",
    "IEEEX1": f"0.02 20 0.02 1 1 5.2 -4 1 0.8 0.07 1.2 0 {SATURATION}",
    "SCRX": "0.25 13 31 0.05 0 4 0 0",
    "SEXS": "0.1 10 100 0.1 0 5",
}
GOVERNORS = {
    "GAST": "0.05 0.4 0.1 3 1 2 1 0 0",
    "GGOV1": "1 1 0.04 1 1 -1 10 2 0 1 1 0.15 0.5 1.5 0.2 0.1 0 0 3 2 0.67 1 0 0.1 -0.1 0 0.01 10 0.1 250 0 4 5 9 -9",
    "HYGOV": "0.06 0.4 5 0.05 0.2 0.1 1 0 1.5 1.1 0 0.1",
    "IEEEG1": "0 0 20 0.1 0.05 0.2 0.01 -0.01 1.2 0 0.3 0.3 0 7 0.6 0 0 0 0 0 0 0",
    "IEESGO": "0.1 0.05 0.15 0.3 8 0.4 20 0.7 0.4 1 0",
    "TGOV1": TGOV1,
}
CONVERTER = {
    "REGCA1": "1 0.02 10 0.9 0.4 1.22 1.2 0.8 0.4 -1.3 0.02 0.7 99 -99 0.7",
    "REECB1": "0 0 1 0 0 -99 99 0.02 0 0 2 1.1 -1.1 0 0.05 0.4 -0.4 1.05 0.9 0 0.01 10 60 0.02 99 -99 1 0 1.3 0.02",
    "REPCA1": "0 0 0 '0' 0 1 1 0.02 2 1 0 0.05 0 0 0 0 1 -1 0 0 0.4 -0.4 1 0 0.25 0 0 9 -9 1 0 0.1 20 20",
}
SALIENT = "6 0.05 0.06 3.5 0 1.1 0.7 0.3 0.25 0.1 0 0"
STABILIZER = "1 0 1.013 0.013 0 0 1.013 0.113 0.3 0.02 0 0 1.65 1.65 3 0.1 -0.1 0 0"


def every_model(base=100.0, events=()):
    """A small generator for each exciter, at bus 2 and with that exciter's position as its id; and two converters."""
    records = []
    for k, exciter in enumerate(EXCITERS, 2):
        kind = ("GENROU", "GENROE", "GENSAL", "GENSAE")[k % 4]
        governor = list(GOVERNORS)[k % len(GOVERNORS)]
        models = {
            "IEEEST": STABILIZER,
            kind: SALIENT if "SA" in kind else GENROU,
            exciter: EXCITERS[exciter],
            governor: GOVERNORS[governor].replace(" 250 ", " 16 "),
            "IEEEVC": "0 0.05",
        }
        records += [f"2 '{model}' {k} {values} /\n" for model, values in models.items()]
    records += [f"3 '{model}' {name} {values} /\n" for name in "SW" for model, values in CONVERTER.items()]
    units = [generator(2, k, mw=10, rating=20) for k in range(2, 2 + len(EXCITERS))]
    units += [generator(3, name, mw=10, rating=30) for name in "SW"]
    dyr = machines(1, 2, 3) + "".join(records)
    return simulator_of(six_buses(base, generators=units), dyr, events, base=base, hz=50.0)


def test_no_model_depends_on_the_systems_base():
    def outputs(base):
        simulator = every_model(base, [Event(kind="load", time=0.1, bus=5, mw=60)])
        system = simulator.andes
        before = simulator.read()[2]
        assert simulator.advance(1.0, 1.0, np.zeros(0)) is None
        fields = system.dae.y[system.SynGen.get("vf", simulator.machines, "a").astype(int)]
        sources = np.concatenate([model.VE.v for model in (system.ESST3A, system.ESST4B, system.IEEET3)])
        return np.concatenate(
            [simulator.read()[2] - before, fields, sources, system.REGCA1.Pe.v * base, system.REGCA1.Qe.v * base]
        )

    np.testing.assert_allclose(outputs(1000.0), outputs(100.0), atol=3e-3)


def test_every_model_is_tied_to_its_generator_has_its_parameters_or_is_named():
    simulator = every_model()
    system = simulator.andes
    expected = {
        "AC8B": {"KA": 2, "TA": 0.06, "VRMAX": 35, "KC": 0.2, "TE": 0.5, "VFEMAX": 97},
        "EXAC2": {"KA": 400, "VAMAX": 14.5, "VRMAX": 16, "TE": 0.8, "TF": 1.1, "E1": 3, "KD": 0.38},
        "ESST1A": {"TC": 1, "TB": 10, "KA": 200, "VAMAX": 7, "VRMAX": 8, "KC": 0.04, "ILR": 6},
        "IEEET3": {"TE": 0.5, "KF": 0.02, "VBMAX": 4.2, "KE": 0.9},
    }
    for model, parameters in expected.items():
        assert {name: system.models[model].params[name].v[-1] for name in parameters} == parameters
    # A salient pole has no transient reactance on its q axis.
    assert sorted({*np.round(system.GENROU.xq1.v / system.GENROU.xq.v, 3)}) == [round(0.55 / 1.7, 3), 1]
    assert 31 in system.SEXS.K.v and set(system.BusFreq.fn.v) == {50}
    assert system.REECB1.reg.v == system.REGCA1.idx.v and system.REPCA1.ree.v == system.REECB1.idx.v
    sentences = simulator.account.notes + simulator.account.warnings
    replaced = [model for model in known_models(system).values() if model.name != model.target]
    assert len(replaced) >= 7
    for model in replaced:
        assert said(sentences, f"{model.name} is replaced by {model.target}")
    assert said(simulator.account.warnings, "GGOV1") and said(simulator.account.warnings, "ESAC6A")

    # The stabilizer's filter and lead, from speed to its output.
    s = 5j
    gain = (1 + 1.013 * s + 0.113 * s**2) / (1 + 1.013 * s + 0.013 * s**2) * (1 + 0.3 * s) / (1 + 0.02 * s)
    simulator.addresses["tm"] = system.IEEEST.vsout.a[:1]
    found = Linearized(simulator).powers(s.imag, np.ones((len(simulator.machines), 1)))[1][0, 0] / simulator.mva
    assert found / (s / (2 * np.pi * 50)) == pytest.approx(3 * gain * 1.65 * s / (1 + 1.65 * s), rel=1e-3)


def test_governors_answer_as_their_block_diagrams():
    names = ("HYGOV", "IEEEG1", "IEESGO")
    dyr = "".join(f"{b} 'GENROU' 1 {GENROU} /\n{b} '{name}' 1 {GOVERNORS[name]} /\n" for b, name in enumerate(names, 1))
    simulator = simulator_of(six_buses(), dyr)
    flow = simulator.read()[2][0] / 300 / 1.1 + 0.1
    for s in (0.1j, 1j):
        regulator = (1 + 5 * s) / (0.4 * 5 * s) / (1 + 0.05 * s)
        gate = regulator / (1 + 0.06 * regulator) / (1 + 0.2 * s)
        hydro = gate * 1.1 * (1 - (flow - 0.1) * 1.5 * s) / (1 + flow * 1.5 * s / 2)
        steam = 20 * (1 + 0.05 * s) / (1 + 0.1 * s) / (1 + 0.2 * s) / (1 + 0.3 * s) * (0.3 + 0.6 / (1 + 7 * s))
        reheat = 0.3 + 0.7 / (1 + 8 * s) * (0.6 + 0.4 / (1 + 0.4 * s))
        standard = 20 * (1 + 0.05 * s) / (1 + 0.1 * s) / (1 + 0.15 * s) / (1 + 0.3 * s) * reheat
        found = Linearized(simulator).powers(s.imag, np.ones((3, 1)))[1][:, 0] / (s / (2 * np.pi * 60))
        np.testing.assert_allclose(found, -300 * np.array([hydro, steam, standard]), rtol=1e-3)


def test_a_step_up_transformer_in_a_generators_record_acts_as_a_branch():
    dyr = "".join(f"{bus} 'GENCLS' 1 4 0 /\n" for bus in (1, 2, 3))
    branch = simulator_of(six_buses(), dyr)
    sections = six_buses()
    del sections["transformers"][2]
    sections["buses"][2] = "3, 'B3', 20, 4"
    sections["buses"][5] = "6, 'B6', 230, 2"
    unit = generator(6, step_up="0, 0.12, 1").replace("1.02", str(branch.andes.Bus.v.v[5]))
    sections["generators"][2] = unit
    within = simulator_of(sections, dyr.replace("3 'GENCLS'", "6 'GENCLS'"))
    found, expected = (Linearized(each).powers(4.0, np.eye(3))[0] for each in (within, branch))
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert said(within.account.notes, "step-up", "6 '1'")


@pytest.mark.parametrize("infinite", [(1,), (1, 3)])
def test_gencls_with_no_inertia_is_an_infinite_bus(infinite):
    dyr = machines(*{1, 2, 3} - set(infinite)) + "".join(f"{bus} 'GENCLS' 1 0 0 /\n" for bus in infinite)
    case_of(raw_text(six_buses()), dyr)
    scenario = slsdist.andes_scenario("case.raw", "case.dyr", settings={"andes.seconds": 1.5, "processes": 0})
    largest = np.abs(slsdist.run(scenario, "none").x[:, scenario.study.states(FREQUENCY)]).max(axis=0)
    assert largest[0] < 1e-6 and largest[1:].min() > 1e-3 and len(largest) == 4 - len(infinite)
    assert scenario.study.weights[0] == 0 and said(scenario.notes, "infinite bus")


def test_a_limit_that_excludes_the_operating_point_is_moved_and_named():
    dyr = machines(1) + f"2 'GENROU' 1 {GENROU} /\n2 'TGOV1' 1 0.05 0.4 1 0.9 2 6 0 /\n"
    dyr += f"3 'GENTPJ' 1 1 /\n3 'TGOV1' 1 {TGOV1} /\n"
    simulator = simulator_of(six_buses(), dyr, skip_unsupported=True)
    assert simulator.andes.TGOV1.VMIN.v == pytest.approx([0, 1.85])
    for words in (["VMIN of TGOV1 at 2 '1'"], ["GENTPJ", "line 5"], ["TGOV1 on line 6"], ["no machine", "3 '1'"]):
        assert said(simulator.account.warnings, *words)


@pytest.mark.parametrize("inner_loop", [0, 1])
def test_a_wind_plant_that_controls_its_voltage_is_at_rest_and_flagged(inner_loop):
    curves = "0.1 1.1 0.4 1.1 0.6 1.1 0.9 1.1 " * 2
    models = CONVERTER | {
        "REECA1": f"0 0 {inner_loop} 1 0 0 0.9 1.1 0.02 -0.05 0.05 2 1 -1 0 0.15 0 0 0.05 0.4 -0.4 1.1 0.9 0 0.1 0 40 "
        f"0 0.02 99 -99 1 0 1.8 0.02 {curves}",
        "WTDTA1": "5 0 0.8 1.5 1",
        "WTARA1": "0.007 10",
        "WTPTA1": "25 150 30 3 0 0.3 27 0 10 -10",
        "WTTQA1": "0 3 0.6 0.05 60 1.2 0.08 0.2 0.5 0.4 0.7 0.6 0.9 0.8 1 0",
    }
    del models["REECB1"]
    plant = "".join(f"3 '{model}' 1 {values} /\n" for model, values in models.items())
    simulator = simulator_of(six_buses(), machines(1, 2) + plant)
    assert simulator.advance(0.25, 0.25, np.zeros(0)) is None
    assert simulator.andes.REGCA1.Pe.v == pytest.approx([1.85]) and simulator.andes.WTTQA1.sp2.v == [0.7]
    assert all(said(simulator.account.warnings, word, "3 '1'") for word in ("QFLAG", "pitch of 0", "mechanics"))


def test_a_device_that_cannot_rest_is_named_by_its_record():
    dyr = machines(1, 2) + f"3 'GENROU' 1 {GENROU} /\n3 'ESST4B' 1 0 9 9 1 0 0.02 1 0 1 0 0 0 0 9 0 0 0 /"  # no source
    with pytest.raises(slsdist.InputError, match=r"not at rest .* ESST4B of generator 3 '1' \(case.dyr, line 6\)"):
        simulator_of(six_buses(), dyr)


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("9 'GENCLS' 1 3 0 /", "line 7: this GENCLS is for generator '1' at bus 9, but case.raw has no bus 9"),
        ("2 'SEXS' G 0.1 10 100 0.1 0 5 /", "line 7: .* the ids at that bus are '1'"),
        ("2 'GENCLS' 1 3 0 /", "line 7: .* two machine models: this GENCLS, and the GENROU on line 3"),
        ("2 'PSS2A' 1 1 0\n3 'SEXS' 1 0.1 10 100 0.1 0 5 /", "line 7: this PSS2A record runs on into a SEXS"),
        ("2 'USRMDL' 1 'MINE' 4 0 0 0 0 0 /", r"USRMDL MINE \(1 record, from line 7\)"),
    ],
)
def test_an_error_names_the_record(record, message):
    with pytest.raises(slsdist.InputError, match=f"case.dyr.*{message}"):
        load(case_of(raw_text(six_buses()), machines(1, 2, 3) + record))
