"""Packets from the TUN device to every path, and frames from any path to the TUN device."""

import time
from collections import Counter
from collections.abc import Iterable

from ssicd.aggregate.delivery import WHOLE, Delivery
from ssicd.daemon import rate_control
from ssicd.daemon.express import Express
from ssicd.daemon.loop import Loop
from ssicd.daemon.nics import Nic
from ssicd.daemon.pairs import Pair, Peer
from ssicd.links.sockets import Arrival
from ssicd.links.tun import TunDevice
from ssicd.vc import ip
from ssicd.vc.connection import Connection
from ssicd.vc.dispatcher import Dispatcher
from ssicd.vc.frame import is_packet, vcs_of
from ssicd.vc.reorder import Reorderer

_SOURCE, _DESTINATION = 0, 1


class DataPath:
    """Runs on the data loop, and never blocks."""

    def __init__(self, loop: Loop, tun: TunDevice, dispatcher: Dispatcher, delivery: Delivery) -> None:
        self.drops: Counter[str] = Counter()
        self.peers: dict[Connection, Peer] = {}
        self._loop = loop
        self._tun = tun
        self._dispatcher = dispatcher
        self._delivery = delivery
        self._alarms: set[Reorderer] = set()
        self._express = Express(tun.fd)
        self._sockets: dict[int, tuple[Nic, int]] = {}
        loop.watch(tun.fd, lambda: self._send(tun.read()))

    def rewire(self, nics: Iterable[Nic]) -> None:
        """After any change to routes, pairs, links or the MTU."""
        self._sockets = {link.fd: (nic, port) for nic in nics for port, link in nic.links.items()}
        for peer in self.peers.values():
            for pair in peer.pairs:
                pair.follow_link()
        self._express.reset(self._dispatcher.mtu)

    def wait(self, epoll_fd: int, deadline: float) -> list[int]:
        """For the loop. Meanwhile the express lane carries what it can."""
        ready, packets, links, refused = self._express.lane.run(epoll_fd, deadline)
        self._loop.now = time.monotonic()
        self._express.settle(of_all=bool(ready) or self._loop.now >= deadline)
        if refused:
            self.drops["tun_refused"] += refused
        if packets:
            self._send(packets)
        for fd, arrivals, others in links:
            nic, port = self._sockets[fd]
            nic.drops["other_address"] += others
            self.receive(arrivals, nic, port)
        return ready

    def receive(self, arrivals: list[Arrival], nic: Nic | None, port: int = 0, how: str = WHOLE) -> None:
        """From a NIC's UDP port, or with port 0 its link layer; or with no NIC, from recovery."""
        delivery, now, packets = self._delivery, self._loop.now, []
        if nic:
            nic.received += len(arrivals)
        for source, frame in arrivals:
            if (connection := delivery.connection_of(frame)) is None:
                continue
            before, peer = connection.accepted, self.peers[connection]
            packet = delivery.accept(connection, frame, now, how)
            fresh = connection.accepted != before
            if nic and (pair := peer.pair_for(nic, port or source)):
                if not nic.overheard:
                    pair.health.whole += is_packet(frame)
                elif is_packet(frame):
                    pair.health.sight(vcs_of(frame), whole=True)
                if fresh:
                    self._vouch(peer, pair, source)
            if connection.rate_report is not None:
                rate_control.follow(peer, connection.rate_report, now)
                connection.rate_report = None
            if peer.reorderer and fresh and not connection.keepalive:
                packets += peer.reorderer.add(connection.peer_run, connection.last_sequence, packet, now)
                self._set_alarm(peer.reorderer)
            elif packet is not None:
                packets.append(packet)
        if packets:
            self._write_tun(packets)
            self._teach(packets[0], _SOURCE)
        if delivery.with_answers:
            for connection, answer in delivery.take_answers():
                self.peers[connection].send([answer])

    def _vouch(self, peer: Peer, pair: Pair, source: bytes) -> None:
        """A fresh and authentic frame came on this pair. Nothing less may move its address."""
        pair.health.last_heard = self._loop.now
        if pair.roams and pair.address != source:
            pair.address = source
            self._express.reset(self._dispatcher.mtu)
        if peer.connection.keepalive:
            peer.hear(pair, peer.connection.keepalive, self._loop.now)

    def _set_alarm(self, reorderer: Reorderer) -> None:
        def ring() -> None:
            self._alarms.remove(reorderer)
            self._write_tun(reorderer.release(self._loop.now))
            self._set_alarm(reorderer)

        if reorderer not in self._alarms and (deadline := reorderer.deadline) is not None:
            self._alarms.add(reorderer)
            self._loop.call_at(deadline, ring)

    def _write_tun(self, packets: list[bytes]) -> None:
        if refused := self._tun.write(packets):
            self.drops["tun_refused"] += refused

    def _teach(self, packet: bytes, end: int) -> None:
        """The first packet of a batch is the one that the lane did not know."""
        if (ends := ip.addresses(packet)) and (connection := self._dispatcher.owner(ends[end])):
            self._express.learn(ends[end], self.peers[connection])

    def _send(self, packets: list[bytes]) -> None:
        frames, replies = self._dispatcher.dispatch(packets)
        for connection, some in frames.items():
            self.peers[connection].send(some)
        if frames:
            self._teach(packets[0], _DESTINATION)
        if replies:
            self._write_tun(replies)
