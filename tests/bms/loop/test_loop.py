import threading

import numpy as np
import pytest
from looping import Rig
from wires import FakeClock

from bms.loop.cycle import Schedule
from bms.process.worker import Spool
from hal.errors import InputError
from hal.interface import Quantity
from hal.virtual.load import LoadSpec
from hal.virtual.pack import SensorSpec


def test_deadlines_are_absolute_and_missed_ones_are_counted():
    clock = FakeClock(100.0)
    schedule = Schedule(clock, 1.0, duration_s=7)
    work_s, woke_s = {102: 2.5}, []
    for deadline_s in schedule:
        woke_s.append(clock.now_s())
        clock.sleep(work_s.get(deadline_s, 0.3))
    assert woke_s == pytest.approx([100, 101, 102, 105, 106, 107])
    assert schedule.overruns == 2


def test_stop_ends_an_endless_schedule():
    schedule = Schedule(FakeClock(), 10.0)
    assert [schedule.stop() for _ in schedule] == [None]


def test_the_estimate_follows_an_hour_of_driving():
    rig = Rig()
    start_soc = rig.plant.pack_soc
    estimate = rig.run(3600).estimator.estimate
    assert rig.plant.pack_soc < start_soc - 0.3
    assert estimate.soc == pytest.approx(rig.plant.pack_soc, abs=0.02)
    assert rig.plant.temperatures_c.min() > 25.1


def test_virtual_sensors_are_as_specified_and_seeded():
    def readings(seed):
        sensor = SensorSpec(noise=0.01, offset=0.05, resolution=0.002, dropout=0.2, period_s=2)
        rig = Rig(seed=seed, cells=sensor, load=LoadSpec("rest"))
        samples = rig.source.read(0) + rig.source.read(999)
        return np.array([s.values for s in samples if s.quantity is Quantity.CELLS_V]), rig.plant.voltages_v

    read_v, true_v = readings(1)
    assert read_v.shape == (500, 4)
    assert np.ptp(true_v) > 0
    assert np.isnan(read_v).mean() == pytest.approx(0.2, abs=0.03)
    assert (np.nanmean(read_v - true_v), np.nanstd(read_v - true_v)) == pytest.approx((0.05, 0.01), abs=0.001)
    np.testing.assert_allclose(read_v * 500, np.rint(read_v * 500))
    np.testing.assert_equal(readings(1)[0], read_v)
    assert not np.array_equal(readings(2)[0], read_v, equal_nan=True)


def test_a_stuck_disk_never_holds_the_loop_and_leaves_no_holes():
    disk_answers, written = threading.Event(), []
    spool = Spool("file", lambda batch: disk_answers.wait() and written.extend(batch))
    for second in range(500):
        spool.add(second, second)
    disk_answers.set()
    with pytest.raises(InputError, match="file: the disk fell"):
        spool.close()
    assert written == list(range(len(written)))
    assert 0 < len(written) < 500
