"""The last step for every VC frame: see native/packet/delivery.hpp, which the data plane runs by itself."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from ssicd.native import packet
from ssicd.vc.connection import WAYS, WHOLE, Connection


class Receipt(NamedTuple):
    packet: bytes | None
    """The IP packet, if it is to be delivered."""
    control: packet.Control | None
    """For `Handshake.react`."""
    gap: packet.Gap | None


class Delivery:
    def __init__(
        self,
        connections: Iterable[Connection],
        sources: packet.Routes | None = None,
        drops: packet.Drops | None = None,
    ) -> None:
        """`sources`: who may send from which addresses. Without it, a payload need not even be IP."""
        self.by_flow = {connection.inbound_flow: connection for connection in connections}
        self.native_drops = drops or packet.Drops()
        sessions = [connection.session for connection in self.by_flow.values()]
        self.native = packet.Delivery(sessions, sources, self.native_drops)

    @property
    def drops(self) -> Counter[str]:
        """Of frames that belong to no connection. The others are counted by theirs."""
        return Counter(self.native_drops.counts())

    def receive(self, frame: bytes, now: float, way: str = WHOLE) -> Receipt:
        return Receipt(*self.native.receive(frame, now, WAYS.index(way)))
