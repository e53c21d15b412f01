import subprocess
import sys


def test_a_run_needs_no_scipy(tmp_path):
    script = f"""
import sys
from bms.cli import main
assert main(["run", "--duration", "0.3", "--state", {str(tmp_path)!r}]) == 0
assert "scipy" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
