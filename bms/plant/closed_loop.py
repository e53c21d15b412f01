"""The two ways by which the limits reach a virtual charger and load."""

from bms.loop.cycle import Result
from bms.outputs.can import frames
from hal.interface import Clock, Frame, Sample, Status
from hal.virtual.follower import Follower


class LimitReader:
    """Reads the 30 s limits from the published frames."""

    def __init__(self, follower: Follower, base_id: int) -> None:
        limits = {"charge_30s_a": follower.charge, "discharge_30s_a": follower.discharge}
        self._readers = {
            base_id + message.id_offset: (message.signals[0], limits[message.signals[0].name])
            for message in frames.LIMIT_MESSAGES
            if message.signals[0].name in limits
        }

    def decode(self, frame: Frame, time_s: float, status: Status) -> list[Sample]:
        if frame.can_id in self._readers and not frame.extended and len(frame.data) == 8:
            signal, limit = self._readers[frame.can_id]
            limit.hear(time_s, signal.step * (int.from_bytes(frame.data, "little") & signal.highest_raw))
            status.received += 1
        return []


class LimitFeed:
    """Hands them over directly, for a virtual pack inside the loop's process."""

    def __init__(self, follower: Follower, clock: Clock) -> None:
        self._follower, self._clock = follower, clock

    def consume(self, result: Result) -> None:
        self._follower.charge.hear(self._clock.now_s(), result.estimate.charge_limit_a)
        self._follower.discharge.hear(self._clock.now_s(), result.estimate.discharge_limit_a)

    def close(self) -> None:
        """The pack stops with the loop."""
