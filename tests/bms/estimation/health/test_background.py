"""Health fits that are slow, stuck or failing, under the real loop."""

import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from looping import Rig

from bms.estimation.health import background, monitor


def test_the_loop_goes_on_while_a_fit_is_out_and_the_fit_sees_its_window_unchanged(monkeypatch):
    fit_window, released, seen = monitor.fit_window, threading.Event(), []

    def held(setup, window, *rest):
        seen.append((window, window.readings.tobytes(), window.theta_p.tobytes()))
        released.wait()
        return fit_window(setup, window, *rest)

    monkeypatch.setattr(monitor, "fit_window", held)
    rig = Rig(1, period_s=10.0, lli=0.1)
    rig.estimator.health.defer()
    rig.run(30_000)  # long enough for the window to close behind the fit
    assert rig.source.status.received == 3001
    assert not rig.estimator.health.ready
    released.set()
    rig.estimator.health.finish()
    [(window, readings, theta_p)] = seen
    assert (window.readings.tobytes(), window.theta_p.tobytes()) == (readings, theta_p)

    points = len(rig.estimator.health.history)
    released.clear()
    for _ in range(100):  # The closed window goes out, and the next one starts to fill.
        rig.plant.step(30.0, 1.0)
        rig.estimator.step(30.0, 1.0, rig.plant.voltages_v)
    released.set()
    rig.estimator.health.finish()
    window, readings, _ = seen[1]
    assert window.readings.tobytes() == readings
    assert len(rig.estimator.health.history) == points + 1


def singular(solution):
    raise np.linalg.LinAlgError("Singular matrix")


def not_finite(solution):
    return solution._replace(unknowns=solution.unknowns * np.nan)


@pytest.mark.parametrize("deferred", [False, True])
@pytest.mark.parametrize("spoil", [singular, not_finite])
def test_failed_fits_are_logged_once_and_the_next_good_one_counts(monkeypatch, caplog, deferred, spoil):
    fit_window, calls = monitor.fit_window, []

    def failing_at_first(*job):
        calls.append(None)
        return spoil(fit_window(*job)) if len(calls) <= 2 else fit_window(*job)

    monkeypatch.setattr(monitor, "fit_window", failing_at_first)
    rig = Rig(1, period_s=10.0, lli=0.1)
    if deferred:
        rig.estimator.health.defer()
    rig.run(6000, SimpleNamespace(consume=lambda _: rig.estimator.health.finish(), close=lambda: None))
    assert caplog.text.count("a health fit failed") == 1
    assert rig.estimator.estimate.lli == pytest.approx(0.1, abs=0.03)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux gives each thread its own priority")
def test_only_the_fit_has_a_lower_priority():
    before = os.nice(0)
    assert background.start(lambda: os.nice(0)).result() == min(before + 5, 19)
    assert os.nice(0) == before


def test_a_fit_that_never_ends_does_not_keep_the_process():
    script = "import threading; from bms.estimation.health import background; background.start(threading.Event().wait)"
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 0
