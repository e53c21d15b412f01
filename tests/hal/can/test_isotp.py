import random

import pytest

from hal.can import isotp
from hal.interface import Status


def receive(frames, status=None, step_s=0.01):
    receiver, status = isotp.Receiver(), status or Status("")
    return [got for n, data in enumerate(frames) if (got := receiver.add(data, n * step_s, status)) is not None]


def test_frames_are_laid_out_as_the_standard_has_them():
    assert isotp.split(b"\x21\x02", b"\0") == [bytes.fromhex("0221020000000000")]
    assert [frame.hex() for frame in isotp.split(bytes(range(8)))] == ["1008000102030405", "210607ffffffffff"]
    with pytest.raises(ValueError, match="1 to 4095"):
        isotp.split(bytes(4096))


def test_any_message_comes_through_after_any_garbage():
    generator = random.Random(1)
    for length in [*range(1, 240), isotp.MAX_BYTES]:
        garbage = [
            (bytes([generator.randrange(0x40)]) + generator.randbytes(11))[: generator.choice([0, 1, 5, 8, 8, 8, 12])]
            for _ in range(20)
        ]
        message = generator.randbytes(length)
        assert receive(garbage + isotp.split(message))[-1] == message


def test_a_lost_repeated_swapped_or_cut_frame_never_gives_a_wrong_message():
    generator = random.Random(2)
    for _ in range(400):
        first, second = generator.randbytes(generator.randrange(30, 250)), generator.randbytes(198)
        frames, status = isotp.split(first), Status("")
        n = generator.randrange(1, len(frames) - 1)
        one, other = frames[n : n + 2]
        frames[n : n + 2] = generator.choice([[other], [one], [one, one, other], [other, one], [one[:5], other]])
        assert receive(frames + isotp.split(second), status) == [second]
        assert status.rejected == 1


def test_a_message_that_stalls_is_rejected():
    assert receive(isotp.split(bytes(20)), step_s=0.9) == [bytes(20)]
    assert receive(isotp.split(bytes(20)), step_s=1.1) == []
