import hashlib
import subprocess
import sys

import numpy as np
import pytest

from bms.process import lean
from hal.median import median


def test_a_run_loads_no_heavy_library_and_each_still_works_afterwards(tmp_path):
    script = f"""
import sys
from bms.cli import main
assert main(["run", "--duration", "0.3", "--state", {str(tmp_path)!r}]) == 0
loaded = {{"scipy", "ssl", "_hashlib", "asyncio", "sqlite3", "numpy.ma", "hal.logs.table"}} & set(sys.modules)
assert not loaded, loaded
import can, hashlib, ssl
assert hashlib.sha256(b"cell").hexdigest() == {hashlib.sha256(b"cell").hexdigest()!r}
assert can.AsyncBufferedReader().buffer.empty()
assert can.notifier.asyncio.AbstractEventLoop is sys.modules["asyncio"].AbstractEventLoop
assert ssl.create_default_context().check_hostname
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_deferred_module_that_is_used_at_once_is_the_real_one(monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    with lean.deferred("colorsys"):
        from colorsys import rgb_to_hsv
    assert rgb_to_hsv is sys.modules["colorsys"].rgb_to_hsv


@pytest.mark.parametrize("values", [[3.0], [4.0, 1.0], [[5, 1, 2], [9, 0, 7]], [2.0, 9.0, 1.0], [1.0, np.nan, 2.0]])
def test_the_median_is_numpys(values):
    np.testing.assert_equal(median(values), np.median(values))
