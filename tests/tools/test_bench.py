import bench
import bench_cases

from hal.table import read_table


def test_the_timed_tick_hears_every_cell_and_publishes(monkeypatch):
    results, consume = [], bench_cases.Publisher.consume
    monkeypatch.setattr(bench_cases.Publisher, "consume", lambda *both: (results.append(both[1]), consume(*both)))
    bench_cases.tick(16, 1.0, 20)(20)
    assert len(results) == 20 and all(result.tick.cells_v.fresh.all() for result in results)
    assert (results[-1].state, results[-1].estimate.faults) == ("running", ())


def test_the_timed_log_is_read_whole(tmp_path):
    bench.write_log(tmp_path / "log.csv", 4, 100)
    assert read_table(tmp_path / "log.csv").cell_voltages_v.shape == (100, 4)
