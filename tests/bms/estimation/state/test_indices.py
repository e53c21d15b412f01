import math

import numpy as np
import pytest

from bms import Estimator
from bms.estimation.state import cache
from hal.errors import InputError


@pytest.mark.parametrize("value", [-5, 2.0**50, math.nan, 0.5])
@pytest.mark.parametrize(
    "name",
    [
        "shared.governor.next_cell",
        "shared.governor.allowed.cell",
        "shared.detector.thermometers",
        "faults.cell",
        "faults.active",
    ],
)
def test_a_stored_index_out_of_range_never_reaches_the_kernels(name, value, caplog):
    estimator = Estimator("lg-m50", 2)
    soc = estimator.step(1.0, 0.0, [3.7, 3.7]).soc
    stored = estimator.snapshot()
    memory = estimator._memory()
    memory[name] = np.full(memory[name].shape, value, float)
    stored["cache"] |= cache.dump(memory, stored["cache"]["fingerprint"])
    assert not estimator.restore(stored, resume=True)
    assert name in caplog.text
    assert estimator.step(1.0, 0.0, [3.7, 3.7]).soc == pytest.approx(soc, abs=0.02)


@pytest.mark.parametrize(
    ("name", "shape"), [("dt_s", (3, 0)), ("dt_s", (3, 2)), ("temperatures_c", ()), ("pack_voltage_v", (3, 0))]
)
def test_a_column_of_a_wrong_shape_never_reaches_the_kernels(name, shape):
    columns = {"dt_s": np.ones(3), "current_a": np.zeros(3), "voltages_v": np.full(3, 3.7)}
    with pytest.raises(InputError, match=name):
        Estimator().run(**columns | {name: np.ones(shape)})


def test_a_cell_is_named_as_limiting_even_when_no_stored_soc_is_a_number():
    estimator = Estimator("lg-m50", 2)
    estimator.step(1.0, 0.0, [3.7, 3.7])
    stored = estimator.snapshot()
    memory = {
        name: np.full(array.shape, math.nan) if name.startswith("blocks.soc") else array
        for name, array in estimator._memory().items()
    }
    stored["cache"] |= cache.dump(memory, stored["cache"]["fingerprint"])
    restarted = Estimator("lg-m50", 2)
    restarted.restore(stored, resume=True)
    assert restarted.step(1.0, 0.0, [3.7, 3.7]).limiting_cell in (1, 2)
