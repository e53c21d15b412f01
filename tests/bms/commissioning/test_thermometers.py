"""What `bms check` says of thermometers that are absent or not on a cell."""

from types import SimpleNamespace

import numpy as np
import pytest

from bms.commissioning.diagnosis import _temperatures
from bms.safety import Protection
from hal.interface import Quantity


@pytest.mark.parametrize(
    ("sensors_c", "roles", "expected"),
    [
        ([21, 23], (), []),
        ([21, -30], (), [("note", '"unused"')]),
        ([-30], (), [("problem", '"unused"')]),
        ([48, 21], (), [("note", '"board"')]),
        ([95, 21, -30], ("board", "cell", "unused"), []),
    ],
)
def test_each_gets_the_role_that_would_mend_it(sensors_c, roles, expected):
    heard = SimpleNamespace(signals={Quantity.TEMPERATURES_C: SimpleNamespace(values=np.array(sensors_c, float))})
    findings = _temperatures(SimpleNamespace(protection=Protection(thermometers=roles)), heard)
    for finding, (level, role) in zip(findings, expected, strict=True):
        assert finding.level == level and role in finding.text
