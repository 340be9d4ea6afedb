"""VC frames as Ethernet frames."""

from collections import Counter

from ssicd import native
from ssicd.links.sockets import Arrival, PacketSocket
from ssicd.vc.header import ETHERTYPE


class RawLink(PacketSocket):
    overhead = 0
    """What the interface's MTU counts besides the VC frame."""

    def __init__(self, name: str, mac: bytes, drops: Counter[str]) -> None:
        super().__init__(name, ETHERTYPE, drops)
        self._mac = mac
        self._tail = mac + ETHERTYPE.to_bytes(2, "big")

    def envelope(self, peer: bytes) -> tuple[bytes, bytes]:
        return peer + self._tail, b""

    def receive(self) -> list[Arrival]:
        arrivals, others = native.receive_frames(self.fd, self._mac)
        if others:
            self._drops["other_address"] += others
        return arrivals
