"""Builds the virtual pack that a pack file describes."""

import numpy as np

from bms.cell.file import Cell
from bms.cell.model import CellString
from bms.pack.file import Pack
from bms.virtual.battery import Battery
from bms.virtual.charger import Charger, Terminals
from bms.virtual.house import House, HouseSpec
from bms.virtual.injection import OF_WIRING, Scenario
from bms.virtual.settings import Virtual
from bms.virtual.sun import Sun, SunSpec
from hal.errors import InputError
from hal.interface import Floats, Quantity
from hal.virtual.follower import Follower
from hal.virtual.load import Load
from hal.virtual.pack import Demand, VirtualPack
from hal.virtual.sensor import SensorSpec

_LEAST_SOH = 0.05
_MISSED_FRAMES, _LEAST_SILENCE_S = 3, 2.0  # after which a virtual charger gives up


def virtual_step_s(pack: Pack) -> float:
    return pack.virtual.step_s or min(pack.period_s, 0.1)


def make_virtual_pack(pack: Pack, temperature_count: int = 0) -> tuple[VirtualPack, CellString]:
    """The pack as its sensors show it, and as it truly is."""
    spec = pack.virtual
    if pack.strings:
        raise InputError(f"{pack.path}: is a bank; step it with bms.plant.bank_trial.BankTrial")
    if of_bank := ["cable_ohm"] * bool(spec.cable_ohm) + [each.kind for each in spec.fault if each.kind in OF_WIRING]:
        raise InputError(f"{pack.path}: virtual: `{of_bank[0]}` is for a string of a bank; add [[string]] or remove it")
    # Separate streams, so that a change of sensors leaves the cells and the load as they were.
    cell_random, load_random, sensor_random, joint_random = np.random.default_rng(spec.seed).spawn(4)
    battery, plant, cell = make_battery(pack, cell_random, joint_random)
    sensed = VirtualPack(
        battery,
        make_demand(spec, battery, pack.series, cell.capacity_ah, load_random),
        sensor_specs(spec),
        sensor_random,
        step_s=virtual_step_s(pack),
        temperature_count=temperature_count or spec.temperature_sensors,
        disturbance=Scenario(spec.fault, plant, cell) if spec.fault else None,
        follower=make_follower(pack),
    )
    return sensed, plant


def make_battery(
    pack: Pack, cell_random: np.random.Generator, joint_random: np.random.Generator
) -> tuple[Battery, CellString, Cell]:
    """One string, its cells, and one parallel group as its file has it."""
    spec = pack.virtual
    soc_z, capacity_z, resistance_z = np.clip(cell_random.standard_normal((3, pack.series)), -3, 3)
    cell = pack.load_virtual_cell().scaled(pack.parallel)
    capacity_scale = spec.capacity_scale * (1 + spec.capacity_spread * capacity_z)
    plant = CellString(
        cell,
        np.clip(spec.soc + spec.soc_spread * soc_z, 0, 1),
        capacity_scale=capacity_scale,
        resistance_scale=spec.resistance_scale * (1 + spec.resistance_spread * resistance_z),
        ambient_c=spec.ambient_c,
        setting=spec.model,
        ageing=1.0 if spec.ageing is None else spec.ageing,
        **{key: _wear(pack, key) for key in ("lli", "lam_n", "lam_p", "added_ohm")},
    )
    if (soh := plant.capacity_ah / (capacity_scale * cell.capacity_ah)).min() < _LEAST_SOH:
        raise InputError(
            f"{pack.path}: virtual: cell {soh.argmin() + 1} has no capacity left, since its electrodes cannot hold "
            "its lithium; lower `lam_n` and `lam_p`, or raise `lli`"
        )
    return Battery(plant, _joints_ohm(pack, joint_random), spec.balancer, spec.site), plant, cell


def make_follower(pack: Pack) -> Follower | None:
    silence_s = max(_LEAST_SILENCE_S, _MISSED_FRAMES * max(pack.period_s, pack.output.period_s))
    return Follower(pack.virtual.load.lag_s, silence_s) if pack.virtual.load.obeys_limits else None


def sensor_specs(spec: Virtual) -> dict[Quantity, SensorSpec]:
    return {quantity: getattr(spec, quantity.value) for quantity in Quantity}


def _joints_ohm(pack: Pack, random: np.random.Generator) -> Floats:
    spec = pack.virtual
    joints_ohm = spec.busbar_ohm * (1 + spec.busbar_spread * np.clip(random.standard_normal(pack.series), -3, 3))
    for link in spec.link:
        joints_ohm[link.cell - 1] += link.ohm
    return joints_ohm


def make_demand(
    spec: Virtual, battery: Terminals, series: int, capacity_ah: float, random: np.random.Generator
) -> Demand:
    sun_random, house_random = random.spawn(2)
    sun, house = Sun(spec.sun or SunSpec(), spec.site, sun_random), House(spec.house or HouseSpec(), house_random)

    def home_a(time_s: float) -> float:
        return (house.power_w(time_s) - sun.power_w(time_s)) / battery.pack_v

    load = Load(spec.load, capacity_ah, random, home_a if spec.load.profile == "solar" else None)
    return Charger(spec.charger, load, battery, series, capacity_ah) if spec.charger else load


def _wear(pack: Pack, key: str) -> Floats:
    values = np.full(pack.series, getattr(pack.virtual, key), dtype=float)
    for aged in pack.virtual.aged:
        if (value := getattr(aged, key)) is not None:
            values[np.array(aged.cell_numbers) - 1] = value
    return values
