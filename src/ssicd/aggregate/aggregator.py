"""A node's whole receiving side on one thread, for recordings and simulations.

The daemon joins the same parts, with the combiner on a thread of its own.
"""

from collections import Counter
from collections.abc import Iterable, Mapping

from ssicd.aggregate.combiner import HOLD, Combiner, Recovered, Settings
from ssicd.aggregate.delivery import Delivery
from ssicd.aggregate.pilots import HeaderGuesser
from ssicd.fec.crc import CRC_BYTES
from ssicd.vc.connection import Connection
from ssicd.vc.frame import is_intact
from ssicd.vc.header import ETHERTYPE
from ssicd.wifi import mac
from ssicd.wifi.frames import DamagedFrame, DoubtfulFrame, Frame, HardFrame, SoftFrame


def sort_frame(
    frame: Frame, nic: str, guesser: HeaderGuesser, drops: Counter[str]
) -> list[mac.Msdu] | DamagedFrame:
    """Step (i): the VC frames for this node that need no recovery, or the frame itself if it does."""
    if isinstance(frame, SoftFrame):
        return frame
    mpdu = frame.mpdu if isinstance(frame, HardFrame) else frame.mpdu + bytes(CRC_BYTES)  # it may have no FCS
    msdus = [msdu for msdu in mac.msdus(mpdu) if msdu.ethertype == ETHERTYPE]
    addresses = guesser.addresses.values()
    ours = [msdu for msdu in msdus if not addresses or msdu.destination in addresses]
    if isinstance(frame, DoubtfulFrame):
        sound = bool(ours) and all(is_intact(msdu.payload) for msdu in ours)
        if frame.damaged and (not sound or mac.is_amsdu(mpdu)):  # whose other subframes may not even parse
            return frame
        to_us = mpdu[mac.RECEIVER_AT :][: mac.ADDRESS_BYTES] in addresses
        if not sound and (ours or (to_us and mac.is_open_data(mpdu))):  # the card may have missed an error
            return frame
    if len(ours) < len(msdus):
        drops["other_address"] += len(msdus) - len(ours)
    if ours:
        guesser.learn(nic, mpdu)
    return ours


class Aggregator:
    def __init__(
        self, connections: Iterable[Connection], addresses: Mapping[str, bytes], settings: Settings
    ) -> None:
        self.delivery = Delivery(connections)
        self.combiner = Combiner(self.delivery, addresses, settings)

    def receive(self, frame: Frame, nic: str, now: float) -> list[bytes]:
        """The IP packets to deliver."""
        whole = sort_frame(frame, nic, self.combiner.guesser, self.delivery.drops)
        if not isinstance(whole, list):
            return self.deliver(self.combiner.add(whole, nic, now), now)
        packets = [packet for one in whole if (packet := self.delivery.receive(one.payload, now)) is not None]
        return packets + self.poll(now)

    def poll(self, now: float) -> list[bytes]:
        """Let time pass."""
        return self.deliver(self.combiner.poll(now), now)

    def finish(self, now: float) -> list[bytes]:
        """No more frames will come: recover what can be, and count the rest as expired."""
        return self.poll(now + HOLD) + self.poll(now + HOLD + self.combiner.expiry)

    def deliver(self, recovered: list[Recovered], now: float) -> list[bytes]:
        packets = [self.delivery.receive(frame, now, how) for frame, how in recovered]
        self.delivery.take_answers()  # there is no way back to a recording
        return [packet for packet in packets if packet is not None]
