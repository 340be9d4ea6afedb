"""Radios and their aggregator in one process: the live parts, with the messages between them counted."""

from collections import deque
from functools import partial

from ssicd.aggregate.aggregator import Aggregator
from ssicd.backhaul import messages
from ssicd.backhaul.collector import Collector, Remote
from ssicd.backhaul.exchange import SCHEMES
from ssicd.backhaul.messages import Consult, Fetch, FromRadio, Hard, Subscribe, ToRadio
from ssicd.backhaul.outpost import Outpost
from ssicd.wifi.frames import Frame, HardFrame

ENVELOPE_BYTES = 33 + 9
"""What CURVE and ZeroMQ add to a message, at most."""


class Backhaul:
    """Its messages take no time."""

    def __init__(self, aggregator: Aggregator, scheme: str, nics: list[str]) -> None:
        """A radio for each of `nics`."""
        self.soft_bytes = 0
        """Of all messages but good frames, both ways."""
        self.collector = Collector(aggregator.combiner, SCHEMES.get(scheme))
        self.outposts = [Outpost(index << 24) for index in range(len(nics))]
        self.radios = [Remote(nic, partial(self._ask, index)) for index, nic in enumerate(nics)]
        self._aggregator = aggregator
        self._on_their_way: deque[tuple[int, FromRadio]] = deque()

    def hear(self, radio: int, frames: list[Frame], now: float) -> list[bytes]:
        """The packets to deliver."""
        outpost = self.outposts[radio]
        outpost.subscribe(b"", Subscribe(list(self._aggregator.combiner.guesser.addresses.values())), now)
        self._on_their_way += (
            (radio, message) for frame in frames for _, message in outpost.hear(frame, now)
        )
        return self._carry(now)

    def wait(self, until: float) -> list[bytes]:
        packets = []
        while (due := self.collector.next_due) is not None and due <= until:
            packets += self._aggregator.deliver(self.collector.poll(due), due) + self._carry(due)
        return packets + self._aggregator.deliver(self.collector.poll(until), until)

    def _ask(self, radio: int, request: ToRadio) -> None:
        arrived = messages.unpack(self._count(request))
        assert isinstance(arrived, Fetch | Consult)
        self._on_their_way.append((radio, self.outposts[radio].serve(arrived)))

    def _count(self, message: messages.Message) -> bytes:
        data = messages.pack(message)
        self.soft_bytes += len(data) + ENVELOPE_BYTES
        return data

    def _carry(self, now: float) -> list[bytes]:
        packets = []
        while self._on_their_way:
            index, message = self._on_their_way.popleft()
            radio = self.radios[index]
            if isinstance(message, Hard):
                packets += self._aggregator.receive(
                    HardFrame(message.mpdu, message.reception), radio.nic, now
                )
            else:
                packets += self._aggregator.deliver(
                    self.collector.read(radio, self._count(message), now), now
                )
        return packets
