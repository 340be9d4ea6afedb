"""A card in monitor mode: injects at a chosen rate, and also hears the frames that fail their FCS."""

from collections import Counter

from ssicd.fec.crc import CRC_BYTES
from ssicd.links.packet_socket import PacketSocket
from ssicd.vc.header import ETHERTYPE
from ssicd.wifi import mac, radiotap
from ssicd.wifi.frames import Frame, fcs_ok
from ssicd.wifi.rates import Rate

_ALL_PROTOCOLS = 0x0003


class MonitorLink(PacketSocket):
    overhead = 47
    """What the interface's MTU counts besides the VC frame: radiotap, MAC and LLC headers."""

    def __init__(
        self, name: str, address: bytes, rate: Rate, drops: Counter[str], counts: Counter[str]
    ) -> None:
        super().__init__(name, _ALL_PROTOCOLS, drops)
        self._address = address
        self._counts = counts
        self._qos = rate.mcs is not None
        self._radiotap = radiotap.injection_header(rate)
        self._sequence = 0

    def send(self, peer_mac: bytes, frame: bytes) -> bool:
        self._sequence += 1
        mpdu = mac.data_frame(peer_mac, self._address, ETHERTYPE, frame, self._sequence, qos=self._qos)
        return self._write(self._radiotap + mpdu[:-CRC_BYTES])

    def receive(self) -> list[Frame]:
        frames: list[Frame] = []
        for data in self._read():
            if (header := radiotap.parse(data)) is None:
                self._drops["bad_radiotap"] += 1
            elif radiotap.TX_FLAGS not in header.fields:  # else it is the card's report on a frame of ours
                frames.append(frame := radiotap.read_frame(data, header, 0))
                self._counts["good" if fcs_ok(frame) else "damaged"] += 1
        return frames
