"""Plays streams of samples over ZeroMQ at the pace of a radio."""

import time
from collections.abc import Mapping

import zmq

from ssicd.channel.stream import CHUNK, Stream
from ssicd.wifi.phy.ofdm import SAMPLE_RATE

SAMPLE_FORMAT = "ci16"
CHUNK_SECONDS = CHUNK / SAMPLE_RATE
MAX_CATCH_UP = 0.02
"""Seconds. If it is later than that, its clock slips, so that its own stall is not blamed on a receiver."""


class Broadcast:
    def __init__(self, streams: Mapping[str, Stream]) -> None:
        """`streams`: by the address at which each is published."""
        self.slipped = 0.0
        """Seconds in all."""
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._outlets = [(stream, self._context.socket(zmq.PUB)) for stream in streams.values()]
        for address, (_, socket) in zip(streams, self._outlets, strict=True):
            socket.bind(address)
        self._due = time.monotonic()

    @property
    def seconds_to_wait(self) -> float:
        return max(self._due - time.monotonic(), 0)

    def send(self) -> None:
        """The next chunk of each stream."""
        slip = max(time.monotonic() - self._due - MAX_CATCH_UP, 0)
        self.slipped += slip
        self._due += slip + CHUNK_SECONDS
        for stream, socket in self._outlets:
            socket.send(stream.read().data, copy=False)

    def close(self) -> None:
        self._context.destroy(linger=0)
