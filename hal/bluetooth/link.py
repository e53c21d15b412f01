"""A source that reads one Bluetooth board, and connects again for ever."""

import asyncio
import contextlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from hal.bluetooth import radio
from hal.bluetooth.readings import Translator
from hal.boards.calibration import Calibration
from hal.errors import InputError
from hal.interface import Clock, Sample
from hal.link import POLL_S, Link

READ_PERIOD_S = 1.0
RETRY_S = 2.0
PATIENCE_S = 90.0  # The library tries for 80 s to connect. Beyond that, BlueZ hangs.
_HANG_UP_S = 3.0


class _Session(NamedTuple):
    loop: asyncio.AbstractEventLoop
    task: asyncio.Task[None]


class BluetoothLink(Link[_Session, None]):
    """The link's own thread turns the event loop. An absent board is waited for, since finding one takes seconds."""

    def __init__(self, address: str, make: str | None, clock: Clock, calibration: Calibration) -> None:
        super().__init__(address, clock)
        makes = radio.makes()
        if make is not None and make not in makes:
            raise InputError(f"{address}: `make` is {make!r}; leave it out, or give one of {', '.join(makes)}")
        self._address, self._make, self._calibration = address, make, calibration
        self._translator = Translator(self.status)
        self._impaired = self.status.problem = "connecting"
        self._start("check the limit on open files")

    def _open(self) -> _Session:
        loop = asyncio.new_event_loop()
        return _Session(loop, loop.create_task(self._keep_reading()))

    def _receive(self, device: _Session) -> Iterable[Sample]:
        device.loop.run_until_complete(asyncio.wait([device.task], timeout=POLL_S))
        if device.task.done():  # A backend may cancel it when the adapter goes.
            raise ConnectionError("the Bluetooth stack gave up")
        return ()

    def _transmit(self, device: _Session, item: None) -> None:
        raise PermissionError("a board is only read")

    def _release(self, device: _Session) -> None:
        with contextlib.closing(device.loop):
            for task in (tasks := {device.task, *asyncio.all_tasks(device.loop)}):
                task.cancel()
            device.loop.run_until_complete(asyncio.wait(tasks, timeout=_HANG_UP_S))

    async def _keep_reading(self) -> None:
        while True:
            try:
                board = await asyncio.wait_for(radio.find(self._address, self._make), PATIENCE_S)
                await self._read(board)
            except Exception as error:  # BlueZ, D-Bus and forty parsers each raise their own.
                self._impaired = radio.reason(error)
                self._report(f"{self._impaired} (trying until it is there)")
            await asyncio.sleep(RETRY_S)

    async def _read(self, board: Any) -> None:
        try:
            while True:
                # Raw, or a sum of the cells would pass for the pack's own voltage.
                reading = await asyncio.wait_for(board.async_update(raw=True), PATIENCE_S)
                samples = self._translator.samples(reading, radio.make_of(board), self._clock.now_s())
                self._deliver(map(self._calibration.from_device, samples))
                self._impaired = ""
                await asyncio.sleep(READ_PERIOD_S)
        finally:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(board.disconnect(), _HANG_UP_S)
