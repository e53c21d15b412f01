from types import SimpleNamespace

import numpy as np
import pytest
from wires import FakeClock

from bms.loop.cycle import Schedule, run_loop
from bms.outputs.can.publisher import Publisher
from bms.pack.file import load_pack
from bms.plant.build import make_virtual_pack
from bms.plant.closed_loop import LimitReader
from bms.runtime.core import Runtime
from bms.runtime.devices import make_assembler
from hal.virtual.follower import Follower


def test_a_follower_obeys_late_and_stops_when_the_frames_do():
    follower = Follower(lag_s=3, timeout_s=2)
    follower.charge.hear(0, 5.0)
    follower.charge.hear(1, 4.0)
    assert [follower.current_a(time_s, -10) for time_s in range(2, 8)] == [0, -5, -4, -4, -4, 0]
    assert follower.current_a(8, 10) == 0


@pytest.mark.parametrize("model", ["spme", "dfn"])
def test_an_aged_cold_imbalanced_pack_charges_safely_and_smoothly_through_the_frames(model):
    pack, clock, rows = load_pack("bench-charge"), FakeClock(), []
    pack.virtual.model = model
    source, plant = make_virtual_pack(pack)
    reader = LimitReader(source.follower, pack.output.base_id)
    bus = SimpleNamespace(send=lambda sent: [reader.decode(frame, clock.now_s(), source.status) for frame in sent])

    def note(_):
        rows.append((-source.current_a, plant.anodes_v.min(), plant.voltages_v.max(), plant.core_temperatures_c.max()))

    consumers = [Publisher(bus, pack.series, pack.output.base_id, pack.period_s, 0), SimpleNamespace(consume=note)]
    runtime = Runtime(pack)
    run_loop(Schedule(clock, pack.period_s, 12_000), [source], make_assembler(pack), runtime, consumers)
    charge_a, anode_v, highest_v, core_c = np.array(rows).T
    taper_a = charge_a[np.maximum.accumulate(highest_v > 4.18)]
    assert anode_v.min() > 0
    assert highest_v.max() < 4.2
    assert core_c.max() < pack.limits.core_max_c
    assert plant.soc.max() > 0.95
    assert (taper_a - np.minimum.accumulate(taper_a)).max() < 0.4  # C/50
    assert "limit_ignored" not in runtime.estimator.estimate.faults


def test_without_the_governor_that_charger_would_plate_the_dfn():
    pack = load_pack("bench-charge")
    pack.virtual.model = "dfn"
    plant = make_virtual_pack(pack)[1]
    while plant.voltages_v.max() < 4.2:
        plant.step(1.0, -pack.limits.charge_a)
    assert plant.anodes_v.min() < 0


def test_health_follows_a_dfn_cell_that_ages_during_the_run():
    pack, rows = load_pack("virtual-ageing"), []
    pack.series = 1
    source, plant = make_virtual_pack(pack)

    def note(result):
        rows.append((plant.soh[0], result.estimate.soh, result.estimate.soh_lo, result.estimate.soh_hi))

    schedule = Schedule(FakeClock(), pack.period_s, 150_000)
    run_loop(schedule, [source], make_assembler(pack), Runtime(pack), [SimpleNamespace(consume=note)])
    true, found, low, high = np.array(rows).T
    assert true[0] - true[-1] > 0.04
    assert np.abs(found - true).max() < 0.015
    assert np.mean((low <= true) & (true <= high)) > 0.95
