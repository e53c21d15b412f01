import json

import numpy as np
import pytest
import reference as ref
from msgspec.structs import replace
from numpy.testing import assert_allclose
from reference import builtin, rich_cell
from running import bms, read_csv
from scipy import linalg, optimize

from bms.cell.builtin import builtin_names
from bms.cell.file import Hysteresis, Ohmic
from bms.cell.model import MODELS, CellString, Simulation, held_temperatures_c
from bms.native import Structs, ffi, lib

MODES = ref.defines("model/equations.h")
# The circuits take their slopes over these shares of the window, to either side.
SLOPE_SPAN = {"ecm": 0.35, "eecm": 0.02}


def history_after(cell, steps, at_c=25.0):
    history = Structs("bms_history")
    for dt_s, current_a in steps:
        lib.bms_history_step(cell.model.c, history.c, dt_s, current_a, at_c)
    return history.array[0]


@pytest.mark.parametrize("at_c", [-10.0, 25.0, 50.0])
@pytest.mark.parametrize("name", ["negative", "positive"])
def test_diffusion_follows_the_series_for_a_sphere(name, at_c):
    """Under constant flux, surface less mean is (j R / D) (1/5 - 2 Σ exp(-λ² D t / R²) / λ²), with tan λ = λ."""
    electrode = getattr(builtin(), name)
    time_s = electrode.diffusion_time_s * ref.slowdown(electrode.diffusion_j_per_mol, at_c)
    roots = np.array(
        [optimize.brentq(lambda x: np.sin(x) - x * np.cos(x), n * np.pi, (n + 0.5) * np.pi) for n in range(1, 500)]
    )
    times = np.geomspace(1e-4, 3, 40)
    exact = 1 / 5 - 2 * (np.exp(-np.outer(times, roots**2)) / roots**2).sum(axis=1)
    unit_ah = 2.0 * time_s / 3 / 3600
    lead = np.array([history_after(builtin(), [(t * time_s, 2.0)], at_c)[f"{name}_ah"].sum() for t in times]) / unit_ah
    assert np.abs(lead - exact).max() < 0.01 / 5
    assert lead[-1] == pytest.approx(1 / 5, rel=1e-6)


def test_uneven_steps_equal_fine_steps():
    rng = np.random.default_rng(0)
    coarse = list(zip(10 ** rng.uniform(-2, 3, 30), rng.uniform(-8, 8, 30), strict=True))
    fine = [(dt_s * share, current_a) for dt_s, current_a in coarse for share in rng.dirichlet(np.ones(20))]
    one, other = history_after(rich_cell(), coarse, 5.0), history_after(rich_cell(), fine, 5.0)
    for name in one.dtype.names:
        assert_allclose(one[name], other[name], rtol=1e-7, atol=1e-9, err_msg=name)


def test_hysteresis_is_a_play_operator():
    cell = rich_cell()
    widths_ah = np.array([cell.hysteresis.quick_width, cell.hysteresis.slow_width]) * cell.capacity_ah
    charges_ah = np.random.default_rng(0).normal(0, 0.15, 60)
    passed_ah, follower_ah = 0.0, np.zeros(2)
    for count, charge_ah in enumerate(charges_ah, 1):
        passed_ah += charge_ah
        follower_ah = np.clip(follower_ah, passed_ah - widths_ah / 2, passed_ah + widths_ah / 2)
        loop = history_after(cell, [(3600.0, -charge) for charge in charges_ah[:count]])["loop"]
        assert_allclose(loop, (passed_ah - follower_ah) / (widths_ah / 2), atol=1e-12)


def test_a_brief_reversal_is_undone_by_the_same_charge_and_rest_changes_nothing():
    steps = [(3600.0, 2.0), (10.0, -5.0), (1e6, 0.0), (50.0, 1.0)]
    assert np.all(history_after(rich_cell(), steps[:3])["loop"] > -1)
    assert_allclose(history_after(rich_cell(), steps)["loop"], -1.0)


def test_the_fast_exponential_over_its_range():
    cell, history = rich_cell(), Structs("bms_history")
    for exponent in np.concatenate([np.geomspace(1e-9, 699, 300), np.log(2) * (np.arange(20) + 0.5)]):
        history.array["lag_a"] = 1.0
        lib.bms_history_step(cell.model.c, history.c, exponent * cell.lag[0].time_s, 0.0, 25.0)
        assert history.array["lag_a"][0, 0] == pytest.approx(np.exp(-exponent), rel=1e-9, abs=0)
    lib.bms_history_step(cell.model.c, history.c, 1e300, 0.0, 25.0)
    assert np.all(np.abs(history.array["lag_a"]) < 1e-300)


@pytest.mark.parametrize("at_c", [-50.0, 25.0, 100.0])
def test_the_fast_asinh_and_logarithm_over_their_range(at_c):
    cell = replace(builtin(), ohmic=Ohmic(resistance_ohm=(0.0,)))
    theta_n, theta_p = cell.stoichiometries(0.5)
    currents_a = np.outer([-1, 1], np.geomspace(1e-8, 1e6, 200)).ravel()
    voltage_v, _ = Simulation(cell, 0.5).run(0.0, np.append(0.0, currents_a), at_c)
    expected_v = ref.prompt_v(cell, currents_a, 0.5, theta_n, theta_p, at_c)
    assert_allclose(voltage_v[0] - voltage_v[1:], expected_v, rtol=1e-9, atol=2e-10)


def reference_run(cell, setting, soc, dt_s, current_a, surface_c):
    window, loops, heat = ref.windows(cell), cell.hysteresis, cell.thermal
    electrodes, capacity_ah = (cell.negative, cell.positive), window.capacity_ah
    modes_ah, lag_a, loop, rise_k = np.zeros((2, 4)), np.zeros(3), np.zeros(2), 0.0

    def relaxed(value, target, dt_s, time_s):
        return value * np.exp(-dt_s / time_s) - target * np.expm1(-dt_s / time_s)

    for dt, amps, outside_c in zip(dt_s, current_a, surface_c, strict=True):
        at_c = outside_c + rise_k / 2
        soc -= amps * dt / 3600 / capacity_ah
        times_s = np.array([[e.diffusion_time_s * ref.slowdown(e.diffusion_j_per_mol, at_c)] for e in electrodes])
        modes_ah = relaxed(modes_ah, MODES.MODE_SHARE * amps * times_s / 15 / 3600, dt, times_s / MODES.MODE_RATE)
        targets_a = amps * ref.slowdown(np.array([lag.activation_j_per_mol for lag in cell.lag]), at_c)
        lag_a = relaxed(lag_a, targets_a, dt, np.array([lag.time_s for lag in cell.lag]))
        loop = np.clip(
            loop - 2 * amps * dt / 3600 / capacity_ah / np.array([loops.quick_width, loops.slow_width]), -1, 1
        )
        branch = 1 - ref.slowdown(loops.activation_j_per_mol, at_c) * (
            1 - loop @ [loops.quick_share, 1 - loops.quick_share]
        )

        voltage_v = ref.resting_shift_v(cell, soc, branch, at_c) - ref.ohmic_v(cell, amps, soc, at_c)
        voltage_v -= 0.0 if setting == "spm" else ref.lagged_v(cell, lag_a, soc)
        ocv_v = 0.0
        for index, (electrode, sign) in enumerate(zip(electrodes, (-1, 1), strict=True)):
            theta, lead = ref.thetas(window, soc)[index], sign * modes_ah[index].sum() / electrode.capacity_ah
            ocv_v += sign * ref.ocp_v(electrode, theta)
            if setting in SLOPE_SPAN:
                at = ref.thetas(window, 0.5)[index] if setting == "ecm" else theta
                slope_v = ref.slope_v(electrode, at, SLOPE_SPAN[setting] * capacity_ah / electrode.capacity_ah)
                voltage_v += sign * (ref.ocp_v(electrode, theta) + slope_v * lead)
                voltage_v -= ref.overpotential_v(electrode, capacity_ah, at, at_c) / capacity_ah * amps
            else:
                voltage_v += sign * ref.ocp_v(electrode, theta + lead)
                voltage_v -= ref.overpotential_v(electrode, amps, theta + lead, at_c)
        heat_w = max(amps * (ocv_v - voltage_v), 0.0)
        rise_k = relaxed(rise_k, heat_w * heat.core_k_per_w, dt, heat.core_j_per_k * heat.core_k_per_w)
        yield voltage_v, soc


@pytest.mark.parametrize("setting", MODELS)
def test_voltage_equals_the_reference(setting):
    rng = np.random.default_rng(1)
    log = rng.uniform(0, 40, 200), rng.uniform(-6, 12, 200), np.linspace(45, 0, 200)
    simulation = Simulation(rich_cell(), 0.85, setting, branch=0.0)
    halves = [simulation.run(*(column[rows] for column in log)) for rows in (slice(77), slice(77, None))]
    expected = np.array(list(reference_run(rich_cell(), setting, 0.85, *log))).T
    assert expected[1, -1] < 0.4
    assert_allclose(np.hstack(halves), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("step_s", [0.0, 0.1, 1.0, 30.0, 1e200])
@pytest.mark.parametrize("start_c", [-45.0, 25.0])
def test_the_quick_simulation_equals_the_general_one_that_a_short_needs(step_s, start_c):
    rng = np.random.default_rng(2)
    dt_s = np.where(rng.random(400) < 0.05, rng.uniform(0, 5, 400), step_s)
    current_a = np.repeat(rng.choice([-4.0, 0.0, 1.0, 5.0], 40), 10) * (dt_s < 1e9)
    surface_c = start_c + np.cumsum(rng.normal(0, 0.1, 400))
    quick, plain = (Simulation(rich_cell(), 0.7) for _ in range(2))
    for simulation in quick, plain:
        cell = simulation.cells.c[0]
        cell.resistance_scale, cell.added_ohm, cell.outside_heat_w, cell.condition = 1.2, 0.004, 0.3, (0.5, 2, 0.7, 1.5)
    plain.cells.c[0].short_siemens, anodes_v = 1e-300, np.empty((2, 400))
    expected = plain.run(dt_s, current_a, surface_c, anodes_v[0])
    assert_allclose(quick.run(dt_s, current_a, surface_c, anodes_v[1]), expected, rtol=2e-8, atol=2e-8)
    assert_allclose(*anodes_v, rtol=2e-8, atol=2e-8)
    for simulation in quick, plain:
        simulation.run([1.0, 2.0], -3.0, start_c)
    assert_allclose(quick.cells.array.view(float), plain.cells.array.view(float), rtol=2e-8, atol=2e-8)


def test_a_worn_cells_voltage_equals_the_reference():
    cell, window = rich_cell(), ref.windows(rich_cell(), 0.9, 0.8, 0.85)
    string = CellString(cell, 0.6, lli=0.15, lam_n=0.1, lam_p=0.2, resistance_scale=1.3, added_ohm=0.008)
    string.step(100.0, 4.0)
    history, soc = history_after(cell, [(100.0, 4.0)]), 0.6 - 4 * 100 / 3600 / window.capacity_ah
    theta_n, theta_p = ref.thetas(window, soc)
    theta_n -= history["negative_ah"].sum() / window.negative_ah
    theta_p += history["positive_ah"].sum() / window.positive_ah
    drop_v = ref.prompt_v(cell, 4.0, soc, theta_n, theta_p, 25.0, 0.9, 0.8) + ref.lagged_v(cell, history["lag_a"], soc)
    shift_v = ref.resting_shift_v(cell, soc, history["loop"] @ cell.model.array["loop_share"][0], 25.0)
    resting_v = ref.ocp_v(cell.positive, theta_p) - ref.ocp_v(cell.negative, theta_n) + shift_v
    assert string.voltages_v[0] == pytest.approx(resting_v - 1.3 * drop_v - 0.008 * 4, abs=1e-8)


def heat_made_w(string, cell, current_a):
    theta_n, theta_p = cell.stoichiometries(string.soc[0])
    return current_a * (ref.ocp_v(cell.positive, theta_p) - ref.ocp_v(cell.negative, theta_n) - string.voltages_v[0])


def test_heat_equals_the_matrix_exponential():
    cell, rng = builtin(), np.random.default_rng(2)
    heat, string = cell.thermal, CellString(cell, 0.9, ambient_c=10.0)
    inner, outer = 1 / heat.core_k_per_w, 1 / heat.ambient_k_per_w
    flows = np.array([[-inner, inner, 1], [inner, -inner - outer, 0], [0, 0, 0]])
    rates = flows / np.array([[heat.core_j_per_k], [heat.surface_j_per_k], [1]])
    rise_k = np.zeros(2)
    for dt_s, current_a in [*zip(10 ** rng.uniform(-2, 2.3, 40), rng.uniform(2, 9, 40), strict=True), (1e5, 0.0)]:
        string.step(dt_s, current_a)
        rise_k = (linalg.expm(rates * dt_s) @ [*rise_k, heat_made_w(string, cell, current_a)])[:2]
        assert_allclose([string.core_temperatures_c[0], string.temperatures_c[0]], 10 + rise_k, atol=1e-9)


def test_heat_made_is_stored_or_lost_to_the_air():
    cell = builtin()
    heat, string, made_j, lost_j = cell.thermal, CellString(cell, 0.9), 0.0, 0.0
    for _ in range(900):
        before_c = string.temperatures_c[0]
        string.step(1.0, 10.0)
        made_j += heat_made_w(string, cell, 10.0)
        lost_j += ((before_c + string.temperatures_c[0]) / 2 - 25) / heat.ambient_k_per_w
    stored_j = heat.core_j_per_k * (string.core_temperatures_c - 25) + heat.surface_j_per_k * (
        string.temperatures_c - 25
    )
    assert min(lost_j, stored_j[0]) > 100
    assert stored_j[0] + lost_j == pytest.approx(made_j, rel=1e-5)


def solved(cell, negative_ah, positive_ah, lithium_ah):
    balance = ffi.new("bms_balance *", [negative_ah, positive_ah, lithium_ah])
    lib.bms_balance_solve(cell.model.c, balance)
    return balance


@pytest.mark.parametrize("name", builtin_names())
def test_windows_equal_a_root_search(name):
    for amounts in [(1, 1, 1), (0.5, 1, 1), (1, 0.6, 1), *np.random.default_rng(3).uniform(0.7, 1.05, (10, 3))]:
        expected = ref.windows(builtin(name), *amounts)
        balance = solved(builtin(name), expected.negative_ah, expected.positive_ah, expected.lithium_ah)
        assert {key: getattr(balance, key) for key in vars(expected)} == pytest.approx(vars(expected), abs=1e-8)


@pytest.fixture(scope="module")
def truth(data):
    return json.loads((data / "m50-dfn/truth.json").read_text())


@pytest.mark.parametrize("name", ["fresh_cycles", "aged_cycles", "aged_shallow"])
def test_windows_equal_those_of_the_dfn(truth, name):
    true = truth[name]
    balance = solved(builtin(), true["q_n_ah"], true["q_p_ah"], true["q_li_ah"])
    ends = [balance.theta_n_empty, balance.theta_n_full, balance.theta_p_empty, balance.theta_p_full]
    assert_allclose(ends, [true[f"theta_{end}"] for end in ("n_0", "n_100", "p_0", "p_100")], atol=1e-4)
    string = CellString(builtin(), 0.5, lli=true["lli"], lam_n=true["lam_n"], lam_p=true["lam_p"])
    assert string.capacity_ah[0] == pytest.approx(true["capacity_ah"], rel=1e-4)


def dfn_error_v(data, truth, name, setting="spme"):
    log, true = np.loadtxt(data / f"m50-dfn/{name}.csv.gz", delimiter=",", skiprows=1).T, truth[name]
    simulation = Simulation(builtin(), true["soc0"], setting)
    simulation.cells.c[0].balance = solved(builtin(), true["q_n_ah"], true["q_p_ah"], true["q_li_ah"])[0]
    simulation.cells.c[0].added_ohm = true["added_ohm"]
    voltage_v, _ = simulation.run(np.diff(log[0], prepend=log[0, 0]), log[1], log[3])
    return np.sqrt(np.mean((voltage_v - log[2]) ** 2))


@pytest.mark.parametrize("name", ["fresh_cycles", "fresh_pulses", "fresh_slow", "aged_cycles", "aged_shallow"])
def test_voltage_follows_the_dfn(data, truth, name):
    assert dfn_error_v(data, truth, name) < 0.005


def test_the_spme_is_the_closest_setting_to_the_dfn(data, truth):
    errors_v = {setting: dfn_error_v(data, truth, "fresh_cycles", setting) for setting in MODELS}
    assert errors_v["spme"] < errors_v["eecm"] < errors_v["ecm"] < 0.05
    assert errors_v["spme"] < errors_v["spm"] < 0.05


def test_cells_in_parallel_act_as_one_with_their_share_of_the_current():
    one, group = CellString(rich_cell(), 0.8), CellString(rich_cell().scaled(7), 0.8)
    for current_a in np.random.default_rng(4).uniform(-5, 10, 50):
        one.step(30.0, current_a)
        group.step(30.0, 7 * current_a)
        for name in ("voltages_v", "soc", "temperatures_c", "core_temperatures_c"):
            assert_allclose(getattr(group, name), getattr(one, name), rtol=1e-9)


def test_a_rested_cell_shows_its_branch():
    cell = replace(builtin(), hysteresis=Hysteresis(voltage_v=(0.01,)))
    for soc, branch, shift_v in [(1.0, None, 0.01), (0.0, None, -0.01), (0.5, None, 0.0), (0.5, -1.0, -0.01)]:
        voltage_v, _ = Simulation(cell, soc, branch=branch).run([0.0], 0.0, 25.0)
        assert voltage_v[0] == pytest.approx(cell.ocv_v(soc) + shift_v, abs=1e-4)


def test_a_strings_soc_is_set_by_its_emptiest_and_fullest_cells():
    assert CellString(builtin(), [0.3, 0.5, 0.8]).pack_soc == pytest.approx(0.3 / (0.3 + 0.2))


def test_unusable_temperatures_are_held():
    given_c = np.array([np.nan, 10.0, -273.0, np.inf, 12.0])
    assert held_temperatures_c(given_c, None).tolist() == [10, 10, 10, 10, 12]
    assert held_temperatures_c(given_c, 8.0).tolist() == [8, 10, 10, 10, 12]
    assert held_temperatures_c(given_c[:1], None).tolist() == [25]


def simulate(tmp_path, text, *flags):
    (tmp_path / "log.csv").write_text(text)
    assert bms("simulate", tmp_path / "log.csv", "--cell", "lg-m50", "--out", tmp_path / "out.csv", *flags) == 0
    return read_csv(tmp_path / "out.csv")


@pytest.mark.parametrize("setting", MODELS)
def test_simulate_writes_the_models_voltage_for_each_row(tmp_path, setting):
    log = "time_s,current_a,temperature_c\n5,0,10\n6,4,10\n66,4,\n70,-2,12\n"
    out = simulate(tmp_path, log, "--soc0", 0.7, "--model", setting)
    voltage_v, soc = Simulation(builtin(), 0.7, setting).run([0, 1, 60, 4], [0, 4, 4, -2], [10, 10, 10, 12])
    assert out["time_s"].tolist() == [5, 6, 66, 70]
    assert_allclose([out["voltage_v"], out["soc"]], [voltage_v, soc], atol=1e-5)


def test_simulate_starts_from_the_first_voltage_or_else_full(tmp_path):
    rows = "".join(f"{time_s},0,{builtin().ocv_v(0.6):.4f}\n" for time_s in range(5))
    assert simulate(tmp_path, "time_s,current_a,voltage_v\n" + rows)["soc"][0] == pytest.approx(0.6, abs=0.02)
    assert simulate(tmp_path, "time_s,current_a\n0,0\n1,0\n")["voltage_v"][0] == pytest.approx(4.2, abs=1e-4)


@pytest.mark.parametrize("soc", [0.03, 0.5, 0.98])
@pytest.mark.parametrize("first_row", ["", "-1,,4.0\n", "-1,0,\n", "-1,0,0\n"])
def test_simulate_meets_the_first_usable_voltage(tmp_path, soc, first_row):
    rows = "".join(f"{time_s},0,{builtin().ocv_v(soc):.4f}\n" for time_s in range(5))
    out = simulate(tmp_path, "time_s,current_a,voltage_v\n" + first_row + rows)
    assert out["voltage_v"][-1] == pytest.approx(builtin().ocv_v(soc), abs=0.002)


def test_simulate_counts_the_charge_before_the_first_voltage(tmp_path):
    out = simulate(tmp_path, f"time_s,current_a,voltage_v\n0,0,\n600,5,\n4000,0,{builtin().ocv_v(0.5):.4f}\n")
    assert out["soc"][-1] == pytest.approx(0.5, abs=0.002)


def test_simulate_counts_no_charge_across_a_gap(tmp_path):
    out = simulate(tmp_path, "time_s,current_a\n0,1\n1,1\n90000,1\n90001,1\n", "--soc0", 0.5)
    assert out["soc"][2] == out["soc"][1] > out["soc"][3]


def test_simulate_warns_of_a_cell_past_empty(tmp_path, caplog, capsys):
    out = simulate(tmp_path, "time_s,current_a\n0,5\n600,5\n1200,5\n", "--soc0", 0.2)
    assert np.isfinite(out["voltage_v"]).all()
    assert "at 1200 s the cell is past full or empty" in caplog.text + capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cell", "lg-m50", "--soc0", "80"], "--soc0"),
        (["--cell", "lg-m51"], "lg-m50"),
        (["--cell", "generic-lfp"], "--capacity"),
        (["--cell", "lg-m50", "--out", "log.csv"], "give --out another name"),
    ],
)
def test_simulate_refuses_wrong_input(tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text("time_s,current_a\n0,0\n1,1\n")
    assert bms("simulate", "log.csv", *flags) == 2
    assert message in capsys.readouterr().err
