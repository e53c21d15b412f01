"""Many RS-485 adapters hear what they send."""

from collections.abc import Iterable


class EchoFilter:
    """Takes our own requests out of what a port hears, so that they do not count as damage."""

    def __init__(self, requests: Iterable[bytes]) -> None:
        self._requests = tuple(requests)
        self._held = b""

    def feed(self, data: bytes) -> bytes:
        """What may be the start of a request is held back until more comes, or until empty `data` marks a pause."""
        heard = self._held + data
        for request in self._requests:
            heard = heard.replace(request, b"")
        starts = (size for each in self._requests for size in range(1, len(each)) if heard.endswith(each[:size]))
        end = len(heard) - (max(starts, default=0) if data else 0)
        self._held = heard[end:]
        return heard[:end]
