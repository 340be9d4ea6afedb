"""VC frames as Ethernet frames."""

from collections import Counter

from ssicd.links.packet_socket import PacketSocket
from ssicd.vc.header import ETHERTYPE

_HEADER = 14


class RawLink(PacketSocket):
    overhead = 0
    """What the interface's MTU counts besides the VC frame."""

    def __init__(self, name: str, mac: bytes, drops: Counter[str]) -> None:
        super().__init__(name, ETHERTYPE, drops)
        self._mac = mac
        self._tail = mac + ETHERTYPE.to_bytes(2, "big")

    def send(self, peer_mac: bytes, frame: bytes) -> bool:
        return self._write(peer_mac + self._tail + frame)

    def receive(self) -> list[bytes]:
        heard = self._read()
        frames = [frame[_HEADER:] for frame in heard if frame.startswith(self._mac)]
        if len(frames) < len(heard):
            self._drops["other_address"] += len(heard) - len(frames)
        return frames
