"""A node's whole receiving side on one thread, for recordings and simulations.

The daemon joins the same parts, with the combiner on a thread of its own.
"""

from collections import Counter
from collections.abc import Collection, Iterable

from ssicd.aggregate.combiner import Combiner, Recovered, Settings
from ssicd.aggregate.delivery import Delivery
from ssicd.vc.connection import Connection
from ssicd.vc.header import ETHERTYPE
from ssicd.wifi import mac
from ssicd.wifi.frames import Frame, HardFrame


def vc_frames(mpdu: bytes, addresses: Collection[bytes], counts: Counter[str]) -> list[bytes]:
    """Those in a good MPDU that are for one of these MAC addresses."""
    frames = []
    for msdu in mac.msdus(mpdu):
        if msdu.ethertype == ETHERTYPE:
            if not addresses or msdu.destination in addresses:
                frames.append(msdu.payload)
            else:
                counts["other_address"] += 1
    return frames


class Aggregator:
    def __init__(
        self, connections: Iterable[Connection], addresses: Collection[bytes], settings: Settings
    ) -> None:
        self.delivery = Delivery(connections)
        self.combiner = Combiner(self.delivery, addresses, settings)
        self._expiry = settings.expiry

    def receive(self, frame: Frame, nic: str, now: float) -> list[bytes]:
        """The IP packets to deliver."""
        if not isinstance(frame, HardFrame):
            return self._deliver(self.combiner.add(frame, nic, now), now)
        whole = vc_frames(frame.mpdu, self.combiner.addresses, self.delivery.drops)
        packets = [packet for one in whole if (packet := self.delivery.receive(one, now)) is not None]
        return packets + self.poll(now)

    def poll(self, now: float) -> list[bytes]:
        """Let time pass."""
        return self._deliver(self.combiner.poll(now), now)

    def finish(self, now: float) -> list[bytes]:
        """No more frames will come: recover what can be, and count the rest as expired."""
        return self.poll(now + self._expiry / 2) + self.poll(now + 2 * self._expiry)

    def _deliver(self, recovered: list[Recovered], now: float) -> list[bytes]:
        packets = [self.delivery.receive(frame, now, how) for frame, how in recovered]
        self.delivery.take_answers()  # there is no way back to a recording
        return [packet for packet in packets if packet is not None]
