"""A card in monitor mode: injects at a chosen rate, and also hears the frames that fail their FCS."""

from collections import Counter

from ssicd import native
from ssicd.fec.crc import CRC_BYTES
from ssicd.links.sockets import PacketSocket
from ssicd.vc.header import ETHERTYPE
from ssicd.wifi import mac, radiotap
from ssicd.wifi.frames import Frame, fcs_ok
from ssicd.wifi.rates import Ladder, Rate

_ALL_PROTOCOLS = 0x0003


class MonitorLink(PacketSocket):
    overhead = 47
    """What the interface's MTU counts besides the VC frame: radiotap, MAC and LLC headers."""

    def __init__(
        self, name: str, address: bytes, rate: Rate | Ladder, drops: Counter[str], counts: Counter[str]
    ) -> None:
        super().__init__(name, _ALL_PROTOCOLS, drops)
        self._address = address
        self._counts = counts
        self.rate = rate.rates[0] if isinstance(rate, Ladder) else rate
        """For the next frames."""
        self._sequence = 0

    def envelope(self, peer: bytes) -> tuple[bytes, bytes]:
        return radiotap.injection_header(self.rate), b""

    def send(self, peer: bytes, frames: list[bytes]) -> int:
        qos = self.rate.mcs is not None
        mpdus = [
            mac.data_frame(peer, self._address, ETHERTYPE, frame, sequence, qos=qos)[:-CRC_BYTES]
            for sequence, frame in enumerate(frames, self._sequence)
        ]
        self._sequence += len(frames)
        return super().send(peer, mpdus)

    def receive(self) -> list[Frame]:
        frames: list[Frame] = []
        for _, data in native.receive_frames(self.fd, b"")[0]:
            if (header := radiotap.parse(data)) is None:
                self._drops["bad_radiotap"] += 1
            elif radiotap.TX_FLAGS not in header.fields:  # else it is the card's report on a frame of ours
                frames.append(frame := radiotap.read_frame(data, header, 0))
                self._counts["good" if fcs_ok(frame) else "damaged"] += 1
        return frames
