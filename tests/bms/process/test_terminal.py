import logging
import os

import pytest

from bms.process import terminal
from bms.process.terminal import RED, Messages, Screen


@pytest.fixture
def say(monkeypatch):
    """Logs as the command does, with standard error on the screen's terminal."""
    monkeypatch.setattr(terminal, "MESSAGES", messages := Messages())
    monkeypatch.setattr(os, "isatty", lambda descriptor: descriptor == terminal.STDERR)
    return lambda text: messages.handle(logging.makeLogRecord({"msg": text}))


def test_messages_wait_for_the_next_frame_and_none_is_lost(say, capsys):
    screen = Screen()
    say("before")
    screen.frame([("SOC", "")], last=False)
    say("meanwhile \x1b[2J")
    second = screen.frame([("SOC", "")], last=False)
    assert second.index("meanwhile  [2J\n") < second.index("SOC")
    say("at the end")
    assert screen.frame([("SOC", "")], last=True).endswith("\x1b[Jat the end\n")
    say("after")
    assert capsys.readouterr().err == "before\nafter\n"


@pytest.mark.parametrize("no_color", ["", "1"])
def test_no_mode_outlasts_a_frame(no_color, monkeypatch):
    monkeypatch.setenv("NO_COLOR", no_color)
    frame = Screen().frame([("TRIP", RED)], last=True).lstrip("\n")
    text = "TRIP" if no_color else f"{RED}TRIP\x1b[m"
    assert frame == f"\x1b[H\x1b[?7l{text}\x1b[K\n\x1b[?7h\x1b[J"
