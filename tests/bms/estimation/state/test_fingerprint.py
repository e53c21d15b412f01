"""A state that is saved on one processor must fit the same settings as another derives them."""

import numpy as np

from bms.estimation.state.cache import fingerprint


def stamp(*values):
    return fingerprint({}, {"curve_v": np.array(values), "variance": np.array([1e-20])})


def test_rounding_that_varies_by_processor_leaves_the_fingerprint():
    on_x86 = stamp(0.05, -7.902210885646355e-09, 4.4e-16, 0.0, -np.nan, np.inf)
    assert on_x86 == stamp(np.nextafter(0.05, 1), -7.902211329735565e-09, -4.4e-16, -0.0, np.nan, np.inf)


def test_a_small_change_of_a_setting_changes_it():
    assert stamp(0.05, 0.0) != stamp(0.05, 1e-9)
    assert fingerprint({}, {"variance": np.array([1e-20])}) != fingerprint({}, {"variance": np.array([1.001e-20])})
