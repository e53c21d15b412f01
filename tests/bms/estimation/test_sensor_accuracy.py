"""The current sensor's accuracy, from the flags, the pack file or the device."""

import json

import pytest
from running import bms

from bms.estimation.side_reactions import Accuracy
from bms.pack.file import load_pack
from bms.storage.recording import Recording


def errors(spec):
    return spec.accuracy.current_error_a, spec.accuracy.current_gain_error


def test_the_device_that_gives_the_current_sets_the_default():
    assert errors(load_pack("jk").estimator_spec()) == (0.4, 0.02)
    assert errors(load_pack("vedirect-and-jk").estimator_spec()) == (0.02, 0.004)
    assert (
        load_pack("bench-serial").estimator_spec().accuracy
        is load_pack("virtual-16s").estimator_spec().accuracy
        is None
    )


def test_only_a_default_is_scaled_to_a_tiny_pack():
    pack = load_pack("jbd")
    pack.capacity_ah, pack.parallel = 2.5, 2
    assert errors(pack.estimator_spec()) == pytest.approx((0.05, 0.02))
    pack.accuracy = Accuracy(current_error_a=0.3)
    assert errors(pack.estimator_spec()) == (0.3, 0.02)
    pack.accuracy = Accuracy(current_error_a=0, current_gain_error=0)
    assert errors(pack.estimator_spec()) == (0, 0)


def test_the_flags_reach_the_default_estimator(tmp_path, capsys):
    flags = "--current-error", 0.01, "--current-gain-error", 0.005
    assert bms("run", "--duration", 0, "--quiet", "--record", tmp_path / "a.rec", *flags) == 0
    assert errors(Recording(tmp_path / "a.rec").spec) == (0.01, 0.005)

    def width(offset_a):
        flags = "--cell", "generic-lfp", "--capacity", 100, "--current-error", offset_a
        assert bms("replay", tmp_path / "log.csv", *flags, "--json") == 0
        report = json.loads(capsys.readouterr().out)
        return report["soc_hi"] - report["soc_lo"]

    rows = [f"{60 * n},0,3.55" if n < 10 else f"{60 * n},5," for n in range(400)]
    (tmp_path / "log.csv").write_text("\n".join(["time_s,current_a,voltage_v", *rows]))
    assert width(0.01) < width(2.0)


@pytest.mark.parametrize(("device", "link"), [("jk", "--port=/dev/ttyUSB0"), ("ivt-s", "--bus=socketcan:can0")])
def test_init_shows_the_figures_that_hold(tmp_path, device, link):
    path = tmp_path / "pack.toml"
    assert bms("init", path, "--device", device, link, "--cell", "lfp", "--capacity", 100, "--series", 16) == 0
    assert (load_pack(path).accuracy == Accuracy()) == (device == "jk")
    assert errors(load_pack(path).estimator_spec()) == errors(load_pack(device).estimator_spec())
    path.write_text(path.read_text().replace("# current_", "current_"))
    assert errors(load_pack(path)) == errors(load_pack(device).estimator_spec())
