import json

import pytest

from hal.boards.ascii_frames import Decoder, Message, encode
from hal.interface import Status

REQUEST = b"~20024642E00202FD33\r"


def test_real_seplos_replies_decode_and_encode_to_the_same_bytes(data):
    for row in json.loads((data / "captures" / "seplos-v2" / "frames.json").read_text()):
        frame = row["response_ascii"].encode() + b"\r"
        messages = Decoder(Status("")).feed(frame)
        assert list(map(encode, messages)) == [frame] * row["checksum_ok"]
        assert all(message.is_reply for message in messages)


def test_a_frame_is_found_in_any_pieces_after_any_damage():
    damaged = [REQUEST[:at] + b"7" + REQUEST[at + 1 :] for at in range(len(REQUEST))]
    stream = b"\0\xff~~" + encode(Message(2, 0, bytes(2000)))[:20] + b"".join(damaged) + REQUEST
    for size in (1, 7, len(stream)):
        decoder = Decoder(status := Status(""))
        found = [each for at in range(0, len(stream), size) for each in decoder.feed(stream[at : at + size])]
        assert found == [Message(2, 0x42, b"\2")] and status.rejected


def test_text_that_is_not_hexadecimal_is_refused_though_its_sum_is_right():
    assert Decoder(Status("")).feed(REQUEST.replace(b"E00202", b"E002 B")) == []


def test_every_length_survives_and_too_much_is_refused():
    messages = [Message(1, 0, bytes(size), 0x25) for size in (*range(140), 2047)]
    assert Decoder(Status("")).feed(b"".join(map(encode, messages))) == messages
    with pytest.raises(ValueError, match="do not fit"):
        encode(Message(1, 0, bytes(2048)))
