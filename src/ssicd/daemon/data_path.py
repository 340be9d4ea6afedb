"""Packets from the TUN device to every path, and frames from any path to the TUN device."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping

from ssicd.aggregate.delivery import WHOLE, Delivery
from ssicd.daemon.loop import Loop
from ssicd.daemon.nics import Nic
from ssicd.errors import SsicdError
from ssicd.links.packet_socket import BATCH
from ssicd.links.tun import TunDevice
from ssicd.vc.connection import Connection
from ssicd.vc.dispatcher import Dispatcher

_MAX_PACKET = 1 << 16


class DataPath:
    """Runs on the data loop, and never blocks."""

    def __init__(
        self,
        loop: Loop,
        tun: TunDevice,
        dispatcher: Dispatcher,
        delivery: Delivery,
        pairs: Mapping[Connection, list[tuple[Nic, bytes]]],
    ) -> None:
        self.drops: Counter[str] = Counter()
        self._loop = loop
        self._tun = tun
        self._dispatcher = dispatcher
        self._delivery = delivery
        self._pairs = pairs
        loop.watch(tun.fd, self._read_tun)

    def send(self, connection: Connection, frame: bytes) -> None:
        for nic, peer_mac in self._pairs[connection]:
            if nic.link is None:
                nic.drops["link_down"] += 1
            elif nic.link.send(peer_mac, frame):
                nic.sent += 1

    def receive_from(self, nic: Nic, frames: list[bytes]) -> None:
        nic.received += len(frames)
        self.receive(frames)

    def receive(self, frames: Iterable[bytes], how: str = WHOLE) -> None:
        delivery, now = self._delivery, self._loop.now
        for frame in frames:
            if (packet := delivery.receive(frame, now, how)) is not None:
                try:
                    os.write(self._tun.fd, packet)
                except OSError:  # the device is down, or this is no IP packet
                    self.drops["tun_refused"] += 1
        if delivery.with_answers:
            for connection, answer in delivery.take_answers():
                self.send(connection, answer)

    def _read_tun(self) -> None:
        for _ in range(BATCH):
            try:
                packet = os.read(self._tun.fd, _MAX_PACKET)
            except BlockingIOError:
                return
            except OSError as error:
                raise SsicdError(f"{self._tun.name} was deleted or broke: {error.strerror}") from None
            if dispatched := self._dispatcher.dispatch(packet):
                self.send(*dispatched)
