import json

import numpy as np
import pytest
from made_logs import drive, made_log, save
from running import bms, read_csv

from bms.cell.importers.bpx import load_bpx
from bms.cell.load import load_cell
from bms.estimation.tuning import pulse_resistance_ohm
from hal.errors import InputError
from hal.logs.table import read_table

PORES = {"Thickness [m]": 60e-6, "Porosity": 0.3, "Transport efficiency": 0.15}
LAYER_KEYS = (*PORES, "Conductivity [S.m-1]")


def electrode(ocp_v, entropy, low, high):
    return PORES | {
        "Conductivity [S.m-1]": 1,
        "Particle radius [m]": 5e-6,
        "Surface area per unit volume [m-1]": 360000,
        "Maximum concentration [mol.m-3]": 30000,
        "Minimum stoichiometry": low,
        "Maximum stoichiometry": high,
        "Diffusivity [m2.s-1]": 1e-14,
        "Diffusivity activation energy [J.mol-1]": 30000,
        "Reaction rate constant [mol.m-2.s-1]": 1e-5,
        "Reaction rate constant activation energy [J.mol-1]": 50000,
        "OCP [V]": ocp_v,
        "Entropic change coefficient [V.K-1]": entropy,
    }


@pytest.fixture
def document():
    whole = {
        "Lower voltage cut-off [V]": 2.8,
        "Upper voltage cut-off [V]": 4.2,
        "Nominal cell capacity [A.h]": 4.6,
        "Electrode area [m2]": 0.05,
        "Number of electrode pairs connected in parallel to make a cell": 4,
    }
    liquid = {
        "Initial concentration [mol.m-3]": 1200,
        "Cation transference number": 0.26,
        "Conductivity [S.m-1]": "x / 1000",
        "Diffusivity [m2.s-1]": 2e-10,
    }
    parameters = {
        "Cell": whole,
        "Electrolyte": liquid,
        "Separator": dict(PORES),
        "Negative electrode": electrode("0.1 + exp(-40 * x)", 1e-4, 0.01, 0.8),
        "Positive electrode": electrode({"x": [1, 0.9, 0], "y": [3.4, 3.5, 4.4]}, "-2e-4 * x", 0.12, 0.91),
    }
    return {"Header": {"BPX": 0.4, "Title": "An NCA cell", "Model": "DFN"}, "Parameterisation": parameters}


@pytest.fixture
def saved(tmp_path, document):
    def write():
        (tmp_path / "cell.json").write_text(json.dumps(document))
        return tmp_path / "cell.json"

    return write


def test_constants_tables_and_expressions_give_the_cell(saved):
    cell = load_cell(saved())
    assert (cell.name, cell.chemistry, cell.v_full) == ("cell", "nca", pytest.approx(4.18, abs=1e-4))
    assert cell.negative.capacity_ah == pytest.approx(0.6 * 60e-6 * 0.2 * 30000 * 96485.33 / 3600, rel=1e-5)
    assert cell.stoichiometries(1.0) == pytest.approx((0.8, 0.12), abs=1e-4)
    assert cell.entropy_v_per_k[20] == pytest.approx(-2e-4 * cell.stoichiometries(0.5)[1] - 1e-4, rel=1e-4)
    assert load_cell(saved(), 9.2).capacity_ah == pytest.approx(2 * cell.capacity_ah)


def test_version_1_and_a_blend_of_one_give_the_same_cell(document, saved):
    before, parameters = load_cell(saved()), document["Parameterisation"]
    salt = parameters["Electrolyte"].pop("Initial concentration [mol.m-3]")
    document["Header"]["BPX"] = "1.0.0"
    document["State"] = {"Initial conditions": {"Initial electrolyte concentration [mol.m-3]": salt}}
    anode = parameters["Negative electrode"]
    anode["Particle"] = {"Graphite": {key: anode.pop(key) for key in list(anode) if key not in LAYER_KEYS}}
    assert load_cell(saved()) == before
    anode["Particle"]["Silicon"] = anode["Particle"]["Graphite"]
    with pytest.raises(InputError, match="Negative electrode: Particle: a blend of 2 materials"):
        load_cell(saved())


def test_values_at_another_reference_temperature_are_moved_to_25_c(document, saved):
    before = load_cell(saved())
    document["Parameterisation"]["Cell"]["Reference temperature [K]"] = 308.15
    cell, cooling = load_cell(saved()), (1 / 298.15 - 1 / 308.15) / 8.314463
    assert cell.negative.diffusion_time_s == pytest.approx(2500 * np.exp(30000 * cooling), rel=1e-4)
    assert cell.positive.exchange_a == pytest.approx(before.positive.exchange_a * np.exp(-50000 * cooling), rel=1e-4)
    assert cell.negative.potential_v(0.5) == pytest.approx(0.1 - 10 * 1e-4, abs=1e-4)


def test_branches_contact_resistance_and_thermal_values_are_taken(document, saved):
    before, parameters, notes = load_cell(saved()), document["Parameterisation"], []
    for name, level_v in (("OCP (lithiation) [V]", 0.09), ("OCP (delithiation) [V]", 0.11)):
        parameters["Negative electrode"][name] = f"{level_v} + exp(-40 * x)"
    parameters["User-defined"] = {"Contact resistance [Ohm]": 0.01, "Colour": 3}
    parameters["Cell"] |= {"Volume [m3]": 2e-5, "Density [kg.m-3]": 2500, "External surface area [m2]": 0.005}
    parameters["Cell"]["Specific heat capacity [J.K-1.kg-1]"] = 1000
    document["State"] = {"Thermal environment": {"Heat transfer coefficient [W.m-2.K-1]": 20}}
    cell = load_bpx(saved(), "nmc", notes)
    assert cell.hysteresis.voltage_v == pytest.approx([0.01] * len(cell.soc))
    assert cell.ohmic.resistance_ohm[0] == pytest.approx(before.ohmic.resistance_ohm[0] + 0.01, rel=1e-4)
    assert cell.thermal.core_j_per_k + cell.thermal.surface_j_per_k == pytest.approx(50)
    assert (cell.thermal.ambient_k_per_w, notes) == (10, ["user-defined values are left out: Colour"])


def test_a_single_particle_file_imports_and_logs_then_supply_its_resistance(document, saved, tmp_path):
    truth, parameters = load_cell(saved()), document["Parameterisation"]
    del parameters["Electrolyte"], parameters["Separator"]
    for side in ("Negative electrode", "Positive electrode"):
        parameters[side] = {key: value for key, value in parameters[side].items() if key not in LAYER_KEYS[1:]}
    cell = load_cell(saved())
    assert (cell.ohmic.resistance_ohm, cell.lag, cell.negative) == ((0,), (), truth.negative)

    log = save(tmp_path / "log.csv", made_log(truth, 0.9, drive(200, 0.6), step_s=5.0)[0])
    assert bms("replay", log, "--cell", saved(), "--out", tmp_path / "soc.csv") == 0
    assert read_csv(tmp_path / "soc.csv")["soc"][-1] == pytest.approx(0.9 - 0.6 * 1000 / 3600, abs=0.05)
    assert bms("fit", saved(), log, "--out", tmp_path / "cell.toml") == 0
    fitted = load_cell(tmp_path / "cell.toml")
    assert pulse_resistance_ohm(fitted) == pytest.approx(pulse_resistance_ohm(truth), rel=0.05)
    assert fitted.source.startswith('Reduced from the BPX file cell.json ("An NCA cell"). Fitted to log.csv.')


@pytest.mark.parametrize(
    ("section", "key", "value", "words"),
    [
        ("Negative electrode", "OCP [V]", "print(x)", r"Negative electrode: OCP \[V\]: 'print\(x\)' is not allowed"),
        ("Negative electrode", "OCP [V]", "log(x - 0.5)", "is nan at x"),
        ("Positive electrode", "OCP [V]", {"x": [0, 1], "y": [4]}, "equally many"),
        ("Positive electrode", "Thickness [m]", None, r"Thickness \[m\]: missing"),
        ("Positive electrode", "Thickness [m]", 60, "out of range"),
        ("Positive electrode", "Diffusivity [m2.s-1]", -1e-14, "cannot be"),
        ("Positive electrode", "Minimum stoichiometry", 0.95, "not below the maximum"),
        ("Separator", "Porosity", float("nan"), "Porosity: nan is out of range"),
        ("Cell", "Lower voltage cut-off [V]", 4.3, "not below the upper"),
        ("Cell", "Nominal cell capacity [A.h]", 4600, "far from the rated"),
    ],
)
def test_a_wrong_field_is_named(section, key, value, words, document, saved):
    document["Parameterisation"][section][key] = value
    with pytest.raises(InputError, match=words):
        load_cell(saved())


@pytest.mark.parametrize(
    ("text", "words"),
    [("{\n,", "line 2"), ("[]", "not BPX"), ('{"Header": {"BPX": "2.0"}, "Parameterisation": {}}', "0.x or 1.x")],
)
def test_other_json_is_refused(text, words, tmp_path):
    (tmp_path / "cell.json").write_text(text)
    with pytest.raises(InputError, match=words):
        load_cell(tmp_path / "cell.json")


@pytest.mark.parametrize(
    ("name", "documented_mv"),
    [
        ("nmc_pouch", {"co20": 14.5, "co2": 13.6, "1c": 14.5, "2c": 28.1, "drivecycle": 20.7}),
        ("lfp_18650", {"co20": 6.7, "co2": 104.9, "1c": 140.4, "2c": 130.2}),
    ],
)
def test_published_files_follow_their_validation_runs_as_documented(name, documented_mv, data, tmp_path):
    folder, cell, out = data / "about_energy_bpx", tmp_path / "cell.toml", tmp_path / "voltage.csv"
    assert bms("fit", folder / f"{name}_cell_BPX.json", "--out", cell) == 0
    assert load_cell(cell).chemistry == name[:3]
    for run, error_mv in documented_mv.items():
        log = folder / f"{name[:3]}_{run}_25c.csv.gz"
        assert bms("simulate", log, "--cell", cell, "--soc0", 1, "--out", out) == 0
        error_v = read_table(out).voltage_v - read_table(log).voltage_v
        assert 1000 * np.sqrt(np.mean(error_v**2)) == pytest.approx(error_mv, rel=0.05)


def test_a_placeholder_ocp_gives_way_to_user_defined_branches(document, saved):
    parameters, plain = document["Parameterisation"], load_bpx(saved())
    parameters["Negative electrode"]["OCP [V]"] = 0
    with pytest.raises(InputError, match=r"OCP \[V\]: is a constant"):
        load_bpx(saved())
    parameters["User-defined"] = {
        "Negative electrode lithiation OCP [V]": "0.09 + exp(-40 * x)",
        "Negative electrode delithiation OCP [V]": "0.11 + exp(-40 * x)",
    }
    cell = load_bpx(saved())
    assert cell.ocv_v(0.5) == pytest.approx(plain.ocv_v(0.5), abs=1e-4)
    assert cell.hysteresis.voltage_v == pytest.approx([0.01] * len(cell.soc))
