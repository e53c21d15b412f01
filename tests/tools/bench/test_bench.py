from hal.logs.table import read_table
from tools.bench import __main__ as bench
from tools.bench import cases


def test_the_timed_tick_hears_every_cell_and_publishes(monkeypatch):
    results, consume = [], cases.Publisher.consume
    monkeypatch.setattr(cases.Publisher, "consume", lambda *both: (results.append(both[1]), consume(*both)))
    cases.tick(16, 1.0, 20)(20)
    assert len(results) == 20 and all(result.tick.cells_v.fresh.all() for result in results)
    assert (results[-1].state, results[-1].estimate.faults) == ("running", ())


def test_the_timed_log_is_read_whole(tmp_path):
    bench.write_log(tmp_path / "log.csv", 4, 100)
    assert read_table(tmp_path / "log.csv").cell_voltages_v.shape == (100, 4)
