"""Python's side of the data plane, which is the C++ thread that carries every packet.

This module tells that thread what to connect, and handles the events that it leaves to Python.
"""

import time
from collections import Counter
from collections.abc import Iterable

from ssicd.daemon import rate_control
from ssicd.daemon.inlet import Inlet
from ssicd.daemon.loop import Loop
from ssicd.daemon.topology import Topology
from ssicd.errors import SsicdError
from ssicd.native import packet
from ssicd.net.tun import TunDevice
from ssicd.vc import ip
from ssicd.vc.dispatcher import Dispatcher

_STUCK_SECONDS = 5.0


class DataPlane:
    """Owns the data plane's thread, which native/packet/data_plane.hpp describes.

    Use it only on the control loop.
    """

    def __init__(self, loop: Loop, tun: TunDevice) -> None:
        self.native_drops = packet.Drops()
        self.native = packet.DataPlane(tun.fd, self.native_drops)
        self.mtu = 0
        self._loop = loop
        self._tun = tun
        self._topology = Topology()
        loop.watch(self.native.control_fd, self._read_events)

    @property
    def drops(self) -> Counter[str]:
        """The dropped packets and frames that belong to no connection and no NIC, counted by reason."""
        return Counter(self.native_drops.counts())

    @property
    def is_alive(self) -> bool:
        """Whether the thread has woken lately. Unless it is stuck, it does so at least once a second."""
        return time.monotonic() - self.native.last_round < _STUCK_SECONDS

    def rewire(self, topology: Topology, dispatcher: Dispatcher, inlets: Iterable[Inlet], mtu: int) -> None:
        """Give the thread its new connections, NICs and inlets, after any change to them.

        Once this returns, the sockets that are no longer among them may be closed.
        """
        self._topology, self.mtu = topology, mtu
        peers = [topology.peers[connection] for connection in dispatcher.connections]
        for peer in peers:
            for pair in peer.pairs:
                pair.follow_link()
        nics = topology.nics.values()
        self.native.rewire(
            dispatcher=dispatcher.native,
            delivery=topology.delivery.native,
            mtu=mtu,
            peers=[([pair.native for pair in one.pairs], one.reorderer, one.hears_damage) for one in peers],
            nics=[nic.native for nic in nics],
            links=[link.native for nic in nics for link in nic.links.values()],
            inlets=[inlet.reading_end.fileno() for inlet in inlets],
            addresses=list(topology.addresses.values()),
        )

    def close(self) -> None:
        self.native.stop()

    def _read_events(self) -> None:
        """Handle control frames, a broken TUN device, and oversize packets, which get an ICMP error."""
        for event in self.native.take_for_control():
            if isinstance(event, packet.ControlEvent):
                self._answer(event)
            elif isinstance(event, packet.Failure):
                raise SsicdError(f"{self._tun.name}: {event.what}")
            elif reply := ip.too_big(event.packet, self.mtu):
                self.native_drops.add("tun_refused", self._tun.write([reply]))

    def _answer(self, event: packet.ControlEvent) -> None:
        """Reply to a control frame, and pass on the keep-alive or rate report that it may carry."""
        connection = self._topology.delivery.by_flow.get(event.control.flow)
        if connection is None:  # a reload has removed it
            return
        peer = self._topology.peers[connection]
        answers, keepalive, rate_report = connection.handshake.react(event.control, event.time)
        for answer in answers:
            peer.send(answer)
        if keepalive and event.path is not None and (found := self._topology.pairs_by_path.get(event.path)):
            peer.hear(found[1], keepalive, event)
        if rate_report is not None:
            rate_control.follow(self._loop, peer, rate_report, event.time)
