"""Draws on a terminal, and keeps log messages and users' text from disturbing it."""

import collections
import logging
import os
import shutil
import sys
import time
from collections.abc import Sequence

STDOUT, STDERR = 1, 2
RED, YELLOW = "\x1b[1;31m", "\x1b[33m"
_PLAIN, _HOME, _ERASE_LINE, _ERASE_BELOW = "\x1b[m", "\x1b[H", "\x1b[K", "\x1b[J"
_NO_WRAP, _WRAP = "\x1b[?7l", "\x1b[?7h"
_MOST_HELD = 1000
_RECENT_S = 60.0


def printable(text: str, keep: str = "") -> str:
    return "".join(character if character.isprintable() or character in keep else " " for character in text)


class Messages(logging.Handler):
    """Writes the log to standard error, except while a screen there takes it over."""

    def __init__(self) -> None:
        super().__init__()
        self._held: collections.deque[str] | None = None
        self._latest, self._latest_s = "", 0.0

    def emit(self, record: logging.LogRecord) -> None:
        try:
            text = printable(self.format(record), keep="\n") + "\n"
            self._latest, self._latest_s = text.partition("\n")[0], time.monotonic()
            if self._held is None:
                sys.stderr.write(text)
            else:
                self._held.append(text)
        except Exception:  # As in every handler: a log that fails must not stop its caller.
            self.handleError(record)

    @property
    def recent(self) -> str:
        return self._latest if time.monotonic() - self._latest_s < _RECENT_S else ""

    def take(self, *, hold: bool) -> str:
        """Those held until now. `hold` is for the later ones."""
        self.acquire()
        held, self._held = self._held, collections.deque(maxlen=_MOST_HELD) if hold else None
        self.release()
        return "".join(held or ())


MESSAGES = Messages()


class Screen:
    """Draws each frame whole from the top left, so that the next mends a resize or a stray key.

    No mode outlasts a frame, so the terminal is in order however the process ends or is suspended.
    """

    def __init__(self) -> None:
        self._holds_messages = os.isatty(STDERR)
        self._coloured = not os.getenv("NO_COLOR")
        self._drawn = False

    @staticmethod
    def room() -> tuple[int, int]:
        """Columns and rows. The last of each stays free, since writing there scrolls some terminals."""
        size = os.get_terminal_size(STDOUT) if os.isatty(STDOUT) else (0, 0)
        columns, rows = size if all(size) else shutil.get_terminal_size()  # A serial console has no size.
        return max(1, columns - 1), max(1, rows - 1)

    def frame(self, lines: Sequence[tuple[str, str]], *, last: bool) -> str:
        """Each line is a text and its colour. Messages go above into the scrollback, or below the last frame."""
        messages = MESSAGES.take(hold=self._holds_messages and not last)
        above, below = ("", messages) if last else (messages, "")
        if above and self._drawn:
            # From the second row, since tmux copies a screen that is erased from the first into the scrollback.
            above = f"{_HOME}{_ERASE_LINE}\n{_ERASE_BELOW}{_HOME}{above}"
        if above or not self._drawn:
            above += "\n" * self.room()[1]
        self._drawn = True
        texts = (f"{colour}{text}{_PLAIN}" if colour and self._coloured else text for text, colour in lines)
        body = "".join(f"{text}{_ERASE_LINE}\n" for text in texts)
        return f"{above}{_HOME}{_NO_WRAP}{body}{_WRAP}{_ERASE_BELOW}{below}"
