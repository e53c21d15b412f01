import math
import random

import cantools
import numpy as np
import pytest

from hal.can.dbc import Dbc
from hal.can.signals import CurrentSpec, SignalMap, SignalSpec
from hal.errors import InputError
from hal.interface import Frame, Quantity, Sample, Status

DBC = """VERSION ""
BO_ 256 Pack: 8 X
 SG_ Amps : 7|16@0- (0.1,0) [0|1] "A" X
 SG_ Volts : 16|32@1- (1,0) [0|0] "V" X
BO_ 2147484000 Cells: 5 X
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" X
 SG_ Cell_10 m1 : 8|16@1+ (1,0) [0|0] "mV" X
 SG_ Cell_8 m0 : 8|16@1+ (1,0) [0|0] "mV" X
 SG_ Cell_9 m0 : 24|16@1+ (1,0) [0|0] "mV" X
BO_ 258 Other: 1 X
 SG_ Volts : 0|8@1+ (1,0) [0|0] "V" X
CM_ SG_ 256 Amps "At 25 °C, as in
BO_ 999 of the manual";
VAL_ 77 Orphan 0 "x" ;
VAL_ 2147484000 Cell_9 65535 "SNA" ;
SIG_VALTYPE_ 256 Volts : 1;
"""
CELLS_ID = 2147484000 & 0x1FFFFFFF


@pytest.fixture
def dbc(tmp_path):
    (tmp_path / "a.dbc").write_text(DBC)
    return Dbc(tmp_path / "a.dbc")


def decode(signals, frame, status=None):
    return [(s.first, list(s.values)) for s in signals.decode(frame, 0.0, status or Status(""))]


@pytest.mark.parametrize(("encoding", "newline"), [("cp1252", "\r\n"), ("utf-16", "\r\n"), ("utf-8-sig", "\r")])
def test_multiplexed_cells_are_ordered_by_number_and_converted(tmp_path, encoding, newline):
    (tmp_path / "a.dbc").write_text(DBC, encoding, newline=newline)
    signals = SignalMap(Dbc(tmp_path / "a.dbc"), {Quantity.CELLS_V: SignalSpec(signal="Cell_#")}, 3)
    assert decode(signals, Frame(CELLS_ID, bytes.fromhex("01 a00f 0000"), True)) == [(2, [4.0])]
    [(first, values)] = decode(signals, Frame(CELLS_ID, bytes.fromhex("00 b80b ffff"), True))
    assert (first, values[0], math.isnan(values[1])) == (0, 3.0, True)
    assert decode(signals, Frame(CELLS_ID, bytes.fromhex("07 a00f 0000"), True)) == []
    assert decode(signals, Frame(CELLS_ID, bytes.fromhex("01 a00f 0000"), False)) == []


def test_sign_scale_offset_and_markers(dbc):
    spec = CurrentSpec(signal="Amps", positive="charge", scale=2, offset=1, not_available=(-3276.8,), max=300)
    signals, status = SignalMap(dbc, {Quantity.CURRENT_A: spec}, 1), Status("")
    assert decode(signals, Frame(256, bytes.fromhex("ff9c"))) == [(0, [19.0])]
    for data in ("8000", "0bb9"):
        assert math.isnan(decode(signals, Frame(256, bytes.fromhex(data)), status)[0][1][0])
    assert decode(signals, Frame(256, b"\x01"), status) == []
    assert status.rejected == 3


def test_what_is_encoded_decodes(dbc):
    specs = {
        Quantity.CURRENT_A: CurrentSpec(signal="Amps", positive="charge"),
        Quantity.PACK_V: SignalSpec(signal="Pack.Volts"),
        Quantity.CELLS_V: SignalSpec(signal="Cell_#"),
    }
    signals = SignalMap(dbc, specs, 3)
    sent = {Quantity.CURRENT_A: [1e6], Quantity.PACK_V: [11.25], Quantity.CELLS_V: [3.1, math.nan, 3.3]}
    frames = signals.encode([Sample(0, quantity, values) for quantity, values in sent.items()])
    values = [value for frame in frames for _, run in decode(signals, frame) for value in run]
    np.testing.assert_allclose(values, [3276.8, 11.25, 3.1, math.nan, 3.3])


@pytest.mark.parametrize(
    ("quantity", "signal", "message"),
    [
        (Quantity.PACK_V, "Amp", "did you mean `Amps`"),
        (Quantity.PACK_V, "Volts", "as in `Pack.Volts`"),
        (Quantity.PACK_V, "Cell_#", "single reading"),
        (Quantity.CELLS_V, "Cell_#", "3 signals for 4 cells"),
    ],
)
def test_a_wrong_mapping_names_its_key(dbc, quantity, signal, message):
    with pytest.raises(InputError, match=f"^pack.toml: {quantity.value}: .*{message}"):
        SignalMap(dbc, {quantity: SignalSpec(signal=signal)}, 4, "pack.toml: ")


@pytest.mark.parametrize(
    ("good", "bad", "name", "shown"),
    [("7|16@0-", "7|16@", "Amps", "Amps"), ("m0 : 8|16", "m0 : 8|", "Cell_#", "Cell_8")],
)
def test_a_damaged_signal_shows_its_line_only_when_it_is_used(tmp_path, good, bad, name, shown):
    (tmp_path / "a.dbc").write_text(DBC.replace(good, bad).replace('[0|0] "V" X', '[|] "V"'))
    dbc = Dbc(tmp_path / "a.dbc")
    assert dbc.fields("Pack.Volts")[0].floating
    with pytest.raises(InputError, match=rf"a\.dbc: not a valid DBC.*{shown}"):
        dbc.fields(name)


def test_a_damaged_multiplexer_shows_its_line(tmp_path):
    (tmp_path / "a.dbc").write_text(DBC.replace("Page M : 0|8", "Page M : 0|"))
    with pytest.raises(InputError, match=r"a\.dbc: not a valid DBC.*Page"):
        Dbc(tmp_path / "a.dbc")


def test_a_dbc_that_cantools_refuses_loads(data):
    assert Dbc(data / "captures/orion-bms2/ZeroEv.upstream.dbc").fields("HvBatteryVoltage")[0].scale == 0.1


@pytest.mark.parametrize("name", ["dbc-only/foxbms.dbc", "bmw-i3/BMW-i3-PT-CAN2.dbc"])
def test_random_frames_decode_as_in_cantools(data, name):
    ours, theirs = Dbc(data / "captures" / name), cantools.database.load_file(data / "captures" / name)
    generator, compared = random.Random(1), 0
    for message in theirs.messages:
        payload = bytes([generator.randrange(3)]) + generator.randbytes(8)
        payload = payload[: message.length]
        try:
            expected = message.decode(payload, decode_choices=False, scaling=False)
        except cantools.database.DecodeError:
            continue
        for signal, raw in list(expected.items())[:6]:
            [field] = ours.fields(f"{message.name}.{signal}")
            assert field.present(payload)
            assert field.raw(payload) == pytest.approx(raw, nan_ok=True)
            compared += 1
    assert compared > 50
