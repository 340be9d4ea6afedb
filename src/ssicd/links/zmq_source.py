"""Samples from a ZeroMQ PUB or PUSH socket, as GNU Radio's sinks send them."""

import logging
import struct
from collections import Counter

import zmq
from zmq.utils.monitor import recv_monitor_message

from ssicd.config.model import ZmqReceiver
from ssicd.errors import SsicdError
from ssicd.links.samples import NOTHING, PAUSE, Chunk, Resampler, SampleFormat

log = logging.getLogger(__name__)

PAUSE_MS = 100
"""Silence for this long ends whatever frame the receiver is waiting for."""
MAX_MESSAGE_BYTES = 16 << 20
MAX_QUEUED_MESSAGES = 256

# With `pass_tags`, GNU Radio starts each message with a magic number, a version, the offset of its
# first sample and a count of tags.
_TAG_HEADER = struct.Struct("<3sQQ")
_TAG_MAGIC = b"\xf0\x5f\x01"
_MAX_TAGS = 1 << 16


class ZmqSource:
    """Connects, and reconnects by itself whenever the sink comes back."""

    def __init__(self, config: ZmqReceiver, counts: Counter[str]) -> None:
        self._address = config.address
        self._counts = counts
        self._format = SampleFormat(config.format)
        self._resample = Resampler(config.sample_rate)
        self._context = zmq.Context()  # its own, as looking up a host name stalls all that share one
        self._socket = self._context.socket(zmq.SUB if config.socket == "sub" else zmq.PULL)
        self._events = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        self._hung_up = False
        self._socket.setsockopt(zmq.RCVTIMEO, PAUSE_MS)
        self._socket.setsockopt(zmq.RCVHWM, MAX_QUEUED_MESSAGES)
        self._socket.setsockopt(zmq.MAXMSGSIZE, MAX_MESSAGE_BYTES)
        self._socket.setsockopt(zmq.IPV6, "[" in config.address)
        if config.socket == "sub":
            self._socket.setsockopt(zmq.SUBSCRIBE, b"")
        try:
            self._socket.connect(config.address)
        except zmq.ZMQError as error:
            self.close()
            raise SsicdError(f"cannot connect to {config.address}: {error.strerror}") from None

    def read(self) -> Chunk:
        try:
            message = self._socket.recv_multipart()[-1]  # a PUB sink's key comes as a part before it
        except zmq.Again:
            self._check_connection()
            return Chunk(rest) if len(rest := self._resample.drain()) else PAUSE
        tagged = message.startswith(_TAG_MAGIC) and len(message) >= _TAG_HEADER.size
        if (tagged and _TAG_HEADER.unpack_from(message)[2] < _MAX_TAGS) or len(message) % self._format.size:
            self._counts["bad_messages"] += 1
            cure = "turn the sink's Pass Tags off" if tagged else "check `format`"
            log.warning("%s sends something other than whole samples; %s", self._address, cure)
            return Chunk(NOTHING)
        return Chunk(self._resample(self._format.convert(message)))

    def close(self) -> None:
        self._socket.disable_monitor()
        self._context.destroy(linger=0)

    def _check_connection(self) -> None:
        """After a protocol error, ZeroMQ hangs up and does not try again."""
        if self._hung_up and not self._events.poll(0):
            limit = f"{MAX_MESSAGE_BYTES >> 20} MiB"
            raise SsicdError(f"{self._address} is no sink for this `socket`, or sent over {limit} at once")
        while self._events.poll(0):
            self._hung_up = recv_monitor_message(self._events)["event"] == zmq.EVENT_DISCONNECTED
