import csv

import numpy as np
import pytest
from msgspec.structs import replace

from bms.cell.builtin import builtin_names
from bms.cell.dfn import ENDINGS, sphere_modes, stack_of
from bms.cell.electrode_stack import SideReaction
from bms.cell.file import STANDARD_CONDITIONS, Cell, Lag, Ohmic
from bms.cell.load import load_cell
from bms.cell.model import CellString, Simulation
from bms.cli import main
from bms.native import lib
from hal.errors import InputError

M50 = load_cell("lg-m50")
BARE = replace(M50, ohmic=Ohmic(resistance_ohm=(0.0,)), lag=())  # nothing but its layers
THERMAL_V = 8.617333e-5 * 298.15


def run(simulation, current_a, dt_s=1.0, surface_c=25.0):
    return simulation.run(*np.broadcast_arrays(np.atleast_1d(dt_s), current_a, surface_c))


def test_the_particle_follows_a_finite_volume_sphere():
    faces = 1 - np.linspace(1, 0, 301) ** 2
    middles, volumes = (faces[1:] + faces[:-1]) / 2, np.diff(faces**3) / 3
    links = faces[1:-1] ** 2 / np.diff(middles)
    stiffness = np.diag(np.r_[links, 0] + np.r_[0, links]) - np.diag(links, 1) - np.diag(links, -1)
    rates, shapes = np.linalg.eigh(stiffness / np.sqrt(np.outer(volumes, volumes)))
    times = np.geomspace(1e-6, 1, 40)[:, None]
    lead = 5 * (shapes[-1, 1:] ** 2 / volumes[-1] * -np.expm1(-rates[1:] * times) / rates[1:]).sum(axis=1)
    shares, mode_rates = sphere_modes()
    assert (shares * -np.expm1(-mode_rates * times)).sum(axis=1) == pytest.approx(lead, abs=2e-3)


def test_the_first_instant_has_the_resistance_of_newman_and_tobias():
    sandwich, thetas = M50.sandwich, M50.stoichiometries(0.5)
    area_m2, separator = sandwich.area_m2, sandwich.separator
    expected_ohm = separator.thickness_m / (0.9487 * separator.transport_efficiency * area_m2)
    pairs = (sandwich.negative, M50.negative), (sandwich.positive, M50.positive)
    for (layer, electrode), theta in zip(pairs, thetas, strict=True):
        liquid, solid = 0.9487 * layer.transport_efficiency, layer.conductivity_s_per_m
        reaction_ohm = THERMAL_V / (2 * electrode.exchange_a * np.sqrt(theta * (1 - theta)))
        nu = np.sqrt(layer.thickness_m / area_m2 * (1 / liquid + 1 / solid) / reaction_ohm)
        spread = 1 + (2 + (solid / liquid + liquid / solid) * np.cosh(nu)) / (nu * np.sinh(nu))
        expected_ohm += layer.thickness_m / (area_m2 * (liquid + solid)) * spread
    rested_v, loaded_v = run(Simulation(BARE, 0.5, "dfn", ageing=0), [0.0, 0.01], 0.0)[0]
    assert (rested_v - loaded_v) / 0.01 == pytest.approx(expected_ohm, rel=1e-3)


def test_lithium_and_salt_are_conserved_while_the_cell_ages():
    string, random = CellString(M50, 0.6, setting="dfn", ageing=3000), np.random.default_rng(0)
    start_theta_p, charge_ah, lost_ah = M50.stoichiometries(0.6)[1], 0.0, 0.0
    for current_a in np.repeat(random.normal(0, 4, 60), 30):
        charge_ah, lost_ah = charge_ah + current_a / 3600, lost_ah + string.dfn.side_current_a[0] / 3600
        string.step(1.0, current_a)
    assert lost_ah > 0.01
    assert string.lli[0] * M50.lithium_ah == pytest.approx(lost_ah, rel=1e-9)
    inside, layers = (
        string.dfn.interiors.array[0],
        (M50.sandwich.negative, M50.sandwich.separator, M50.sandwich.positive),
    )
    assert np.abs(inside["electrode"]["excess"].sum(axis=1)).max() < 1e-12 < np.ptp(inside["electrode"]["excess"][0])
    liquid_m = np.repeat([layer.porosity * layer.thickness_m for layer in layers], lib.BMS_NODES)
    assert np.average(inside["salt_excess"], weights=liquid_m) == pytest.approx(0, abs=1e-11)

    # At rest, the voltage is that of the lithium that was counted into each electrode.
    string.dfn.model.c[0].side_a = 0.0
    for dt_s in (0.0, 1e6):
        string.step(dt_s, 0.0)
    theta_p = start_theta_p + charge_ah / M50.positive.capacity_ah
    theta_n = (M50.lithium_ah - lost_ah - theta_p * M50.positive.capacity_ah) / M50.negative.capacity_ah
    rested_v = M50.positive.potential_v(theta_p) - M50.negative.potential_v(theta_n)
    assert string.voltages_v[0] == pytest.approx(rested_v, abs=2e-5)


@pytest.mark.parametrize(("soc", "ambient_c"), [(0.5, 25.0), (0.95, 25.0), (0.5, 45.0)])
def test_storage_follows_tafel_and_arrhenius(soc, ambient_c):
    string, side, kelvin = CellString(M50, soc, setting="dfn", ambient_c=ambient_c), SideReaction(), ambient_c + 273.15
    string.step(86400.0, 0.0)
    drive_v = side.potential_v - M50.negative.potential_v(M50.stoichiometries(soc)[0])
    exponent = 0.5 * drive_v / (8.617333e-5 * kelvin) + side.activation_j_per_mol / 8.314463 * (1 / 298.15 - 1 / kelvin)
    lost_ah = 24 * side.exchange_c * M50.rated_ah * np.exp(exponent)
    assert string.lli[0] * M50.lithium_ah == pytest.approx(lost_ah, rel=5e-3)


def test_the_film_adds_its_resistance():
    def aged_ohm(film_ohm_ah):
        cell = replace(M50, side_reaction=SideReaction(film_ohm_ah=film_ohm_ah))
        string = CellString(cell, 0.7, setting="dfn", ageing=1000)
        string.step(86400.0, 0.0)
        rested_v = string.voltages_v[0]
        string.step(0.0, 0.1)
        return (rested_v - string.voltages_v[0]) / 0.1, string.lli[0] * M50.lithium_ah / M50.rated_ah

    (bare_ohm, _), (filmed_ohm, lost) = aged_ohm(0.0), aged_ohm(0.5)
    assert lost > 0.03
    assert filmed_ohm - bare_ohm == pytest.approx(0.5 * lost / M50.rated_ah, rel=0.02)


def test_one_long_row_gives_what_many_short_ones_do():
    short_v = run(Simulation(M50, 0.9, "dfn"), np.repeat([7.0, 0.0], 6000), 0.2)[0][5999::6000]
    assert run(Simulation(M50, 0.9, "dfn"), [7.0, 0.0], 1200.0)[0] == pytest.approx(short_v, abs=5e-4)


@pytest.mark.parametrize("surface_c", [0.0, 25.0, 45.0])
@pytest.mark.parametrize("name", builtin_names())
def test_under_a_light_load_every_cell_agrees_with_its_spme(name, surface_c):
    cell, current_a = load_cell(name, 5.0), np.repeat([1.0, 0.0, -0.5], 600)
    dfn_v, spme_v = (run(Simulation(cell, 0.7, model), current_a, 1.0, surface_c)[0] for model in ("dfn", "spme"))
    assert np.sqrt(np.mean((dfn_v - spme_v) ** 2)) < 0.003


def test_cells_in_parallel_share_the_current():
    one_v = run(Simulation(M50, 0.8, "dfn", ageing=1e4), np.full(600, 5.0))[0]
    assert run(Simulation(M50.scaled(3), 0.8, "dfn", ageing=1e4), np.full(600, 15.0))[0] == pytest.approx(one_v)


def test_borrowed_layers_resist_no_more_than_the_cell():
    quick = replace(M50, sandwich=None, lag=(Lag(time_s=20.0, resistance_ohm=(0.001,)),))
    assert stack_of(quick).area_m2 == pytest.approx(M50.sandwich.area_m2 * M50.lag[0].resistance_ohm[0] / 0.001, 1e-3)


@pytest.mark.parametrize("name", ["fresh_pulses", "condition_healthy", "condition_aged"])
def test_it_follows_pybamm(data, name):
    log = np.genfromtxt(data / f"m50-dfn/{name}.csv.gz", delimiter=",", names=True, max_rows=8000)
    simulation, anode_v = Simulation(M50, min(log["ref_soc"][0], 1.0), "dfn"), np.empty(len(log))
    ratios = {f"condition_{condition.name}": condition.ratios for condition in STANDARD_CONDITIONS}
    simulation.cells.c[0].condition = ratios.get(name, (1, 1, 1, 1))
    voltage_v, _ = simulation.run(np.diff(log["time_s"], prepend=0), log["current_a"], log["temperature_c"], anode_v)
    assert np.sqrt(np.mean((voltage_v - log["voltage_v"]) ** 2)) < 0.003
    assert np.sqrt(np.mean((anode_v - log["ref_anode_v"]) ** 2)) < 0.002


@pytest.mark.parametrize(
    ("current_a", "ending"), [(5.0, "under_voltage"), (-5.0, "over_voltage"), (20.0, "electrolyte_depleted")]
)
def test_a_cell_is_cut_off_until_the_current_turns(current_a, ending):
    simulation = Simulation(M50, 0.7, "dfn")
    voltage_v, soc = run(simulation, np.repeat([current_a, -0.1 * current_a], [4000, 10]))
    first = simulation.endings.nonzero()[0][0]
    assert {ENDINGS[each] for each in simulation.endings[first:4000]} == {ending}
    assert not simulation.endings[4000:].any()
    assert np.ptp(soc[first:4000]) < 1e-5
    assert 2.3 <= voltage_v.min() < voltage_v.max() <= 4.4


@pytest.mark.parametrize("name", builtin_names())
def test_no_load_gives_a_result_that_is_not_a_number(name):
    random, cell = np.random.default_rng(3), load_cell(name, 5.0)
    for ageing in (0.0, 1.0, 1e6):
        current_a = random.choice([0, 1, -1], 25) * 10 ** random.uniform(-3, 3.5, 25)
        dt_s = random.choice([0, 1e-6, 0.1, 1, 60, 7200], 25)
        simulation = Simulation(cell, random.random(), "dfn", ageing=ageing)
        voltage_v, soc = run(simulation, current_a, dt_s, random.uniform(-50, 100, 25))
        assert np.isfinite(soc).all()
        assert ((voltage_v > 0) & (voltage_v < 5)).all()


def test_a_string_ends_with_the_cell_that_gave_out():
    string = CellString(M50, [0.5, 0.05, 0.5], setting="dfn")
    with pytest.raises(InputError, match=r"cell 2 cannot carry 5 A \(under_voltage; it was last at"):
        string.step(900.0, 5.0)


def test_simulate_says_where_the_cell_ended(tmp_path, capsys, caplog):
    (log := tmp_path / "log.csv").write_text("time_s,current_a\n" + "".join(f"{60 * n},5\n" for n in range(90)))
    assert main(["simulate", str(log), "--cell", "lg-m50", "--model", "dfn", "--soc0", "1"]) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    carried = sum(not row["ended"] for row in rows)
    assert 5.0 <= 5 * carried / 60 <= M50.capacity_ah
    assert [row["ended"] for row in rows] == [""] * carried + ["under_voltage"] * (90 - carried)
    assert [float(row["current_a"]) for row in rows] == [5] * carried + [0] * (90 - carried)
    assert min(float(row["voltage_v"]) for row in rows) > 2.3
    assert f"at {60 * carried} s" in caplog.text
    assert main(["simulate", str(log), "--cell", "lg-m50", "--ageing", "5"]) == 2


def test_an_electrolyte_that_does_not_conduct_is_refused():
    text = load_cell("a123-26650").to_toml().replace("conductivity_s_per_m = [0.9487]", "conductivity_s_per_m = [0.0]")
    with pytest.raises(InputError, match="conductivity_s_per_m"):
        Cell.from_toml(text, "cell.toml")
