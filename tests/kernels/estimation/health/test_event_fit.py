"""Varia's event fit, which streams, against the same fit of a whole event at once."""

import numpy as np
import pytest
import reference as ref

from bms.native import ffi, lib

C, CELL = ref.defines("estimation/health/event_fit.c"), ref.builtin()
FRESH = ref.windows(CELL)
TRIALS = C.LEAST_CAPACITY + C.TRIAL_STEP * np.arange(lib.BMS_TRIALS)


def ocv_v(soc):
    theta_n, theta_p = ref.thetas(FRESH, np.clip(soc, 0, 1))
    return ref.ocp_v(CELL.positive, theta_p) - ref.ocp_v(CELL.negative, theta_n)


def discharge(capacity, added=0.0, depth=0.7, seed=0):
    """Rows of charge, SOC, unloaded voltage and the file's drop."""
    rng, soc = np.random.default_rng(seed), np.linspace(0.95, 0.95 - depth, 150)
    drop_v = rng.uniform(-0.05, 0.2, 150)
    voltage_v = ocv_v(soc) - added * drop_v + rng.normal(0, 0.001, 150)
    return np.column_stack([(0.95 - soc) * capacity * FRESH.capacity_ah, soc, voltage_v, drop_v])


def fitted(*events, close=True):
    fit = ffi.new("bms_event *")
    lib.bms_event_reset(fit)
    for rows in events:
        for row in rows:
            lib.bms_event_add(fit, CELL.model.c, *row)
        if close:
            lib.bms_event_close(fit, CELL.model.c)
    return fit


def batch(rows, last_added=0.0):
    start_soc = rows[0, 1]
    charge_ah, _, voltage_v, drop_v = rows[rows[:, 2] + last_added * rows[:, 3] > ocv_v(C.KNEE_SOC)].T
    prior_v = np.sqrt(C.RESISTANCE_WEIGHT * drop_v @ drop_v)
    errors_v = ocv_v(start_soc - np.outer(charge_ah, 1 / (TRIALS * FRESH.capacity_ah))) - voltage_v[:, None]
    wanted_v = np.vstack([errors_v, np.full(len(TRIALS), prior_v * last_added)])
    (added,), costs, *_ = np.linalg.lstsq(np.append(drop_v, prior_v)[:, None], wanted_v, rcond=None)
    near = costs.argmin() + np.arange(-1, 2)
    bend, slope, _ = np.polyfit(TRIALS[near], costs[near], 2)
    capacity = -slope / (2 * bend)
    return capacity, added[near[1]] + np.polyfit(TRIALS[near], added[near], 1)[0] * (capacity - TRIALS[near[1]])


@pytest.mark.parametrize(("capacity", "added", "depth"), [(1.0, 0.0, 0.7), (0.81, 0.4, 0.93), (0.64, -0.2, 0.6)])
def test_one_event_equals_the_batch_fit_and_the_truth(capacity, added, depth):
    rows = discharge(capacity, added, depth)
    fit = fitted(rows)
    assert (fit.capacity, fit.added) == pytest.approx(batch(rows), abs=1e-7)
    assert fit.capacity == pytest.approx(capacity, abs=0.01)
    assert fit.added == pytest.approx(added, abs=0.05)


def test_each_events_resistance_feeds_the_next():
    first, second = discharge(0.9, 0.5), discharge(0.9, 0.5, seed=1)
    assert fitted(first, second).added == pytest.approx(batch(second, batch(first)[1])[1], abs=1e-7)
    assert fitted(*[first] * 5).added == pytest.approx(0.5, abs=0.005)


def with_faults(rows, share):
    rows[1 : 1 + round(share * len(rows)), 2] = np.nan
    return rows


REJECTED = {
    "short": discharge(0.9, depth=0.95 * C.LEAST_DEPTH / 0.9),
    "faulty": with_faults(discharge(0.9), 1.5 * C.LARGEST_FAULTY_SHARE),
    "noisy": discharge(0.9) + np.outer((-1) ** np.arange(150), [0, 0, 1.5 * C.LARGEST_ERROR_V, 0]),
    "beyond the grid": discharge(TRIALS[-1] + 0.2),
}


@pytest.mark.parametrize("why", REJECTED)
def test_a_bad_event_is_counted_but_not_used(why):
    fit = fitted(REJECTED[why])
    assert (fit.events, fit.accepted, fit.capacity, fit.added, fit.error) == (1, 0, 1, 0, C.UNKNOWN_ERROR)


def test_a_few_faulty_rows_are_left_out():
    rows = with_faults(discharge(0.9), 0.5 * C.LARGEST_FAULTY_SHARE)
    assert fitted(rows).capacity == pytest.approx(batch(rows)[0], abs=1e-7)


def test_charging_ends_an_event_and_regeneration_does_not():
    rows = discharge(0.9)
    back = round(0.5 * C.TURNING_DEPTH * FRESH.capacity_ah / rows[1, 0])
    with_regeneration = np.vstack([rows[:80], rows[80 - back :]])
    assert fitted(with_regeneration, close=False).events == 0
    fit = fitted(with_regeneration, rows[::-1], rows, rows[::-1], close=False)
    assert (fit.events, fit.accepted, fit.capacity) == pytest.approx((2, 2, 0.9), abs=0.005)


def test_a_weighted_line_smooths_the_events_and_fills_in_for_rejected_ones():
    good = np.array([1, 1, 0, 1, 1, 1, 0, 1, 1, 1, 1, 1, 0, 0, 0], dtype=bool)
    events = [discharge(1 - 0.01 * n, seed=n) if ok else REJECTED["short"] for n, ok in enumerate(good)]
    capacities, added = [], 0.0
    for index in np.flatnonzero(good):
        capacity, added = batch(events[index], added)
        capacities.append(capacity)
    ago, weights = np.flatnonzero(good) - (len(good) - 1), C.KEPT_EACH_EVENT ** np.arange(good.sum())[::-1]
    line = np.column_stack([np.ones(len(ago)), ago])
    now, _ = np.linalg.solve(line.T * weights @ line + np.diag([0, C.TREND_RIDGE]), line.T * weights @ capacities)
    fit, before_the_gap = fitted(*events), fitted(*events[:-3])
    assert (fit.capacity, fit.first_capacity) == pytest.approx((now, capacities[0]), abs=1e-7)
    assert fit.capacity == pytest.approx(0.86, abs=0.01)
    assert fit.error > before_the_gap.error


def test_a_rising_trend_is_not_continued():
    events = [discharge(0.8), discharge(0.85), discharge(0.9)]
    assert fitted(*events, REJECTED["short"]).capacity == pytest.approx(fitted(*events).capacity)
