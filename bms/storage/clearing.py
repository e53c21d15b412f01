"""The request to clear latched faults, as a state folder offers it."""

from pathlib import Path

from bms.storage.requests import CLEAR_FAULTS, Request


class ClearRequest(Request):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder, CLEAR_FAULTS)
