"""Tells the native express lane what the data path has decided, and books what the lane has carried."""

from ssicd import native
from ssicd.aggregate.delivery import WHOLE
from ssicd.daemon.pairs import Pair, Peer
from ssicd.links.monitor import MonitorLink
from ssicd.vc.connection import Connection


class Express:
    """A cache, which any change to routes, pairs or links must `reset`. On the data loop only."""

    def __init__(self, tun_fd: int) -> None:
        self.lane = native.Lane(tun_fd)
        self._served: dict[int, tuple[Connection, list[Pair]]] = {}

    def reset(self, mtu: int) -> None:
        self.settle(of_all=True)
        self._served.clear()
        self.lane.reset(mtu)

    def learn(self, address: bytes, peer: Peer) -> None:
        """That this address is the peer's alone. Reordering, monitors and radios are left to Python."""
        flow = peer.connection.inbound_flow
        if flow not in self._served:
            paths = [_path(pair) for pair in peer.pairs]
            if peer.reorderer or None in paths:
                return
            self.lane.serve(flow, peer.connection.session, [path for path in paths if path])
            self._served[flow] = peer.connection, peer.pairs
        self.lane.learn(address, flow)

    def settle(self, of_all: bool) -> None:
        """Or only of the peers whose frames have just been handed back."""
        for flow, by_path in self.lane.take_counts(of_all):
            connection, pairs = self._served[flow]
            connection.packets_sent += by_path[0].offered
            for pair, counts in zip(pairs, by_path, strict=True):
                pair.nic.sent += counts.offered
                for error, count in counts.failures.items():
                    pair.nic.sent -= count
                    pair.count_unsent(count, error)
                pair.nic.received += counts.whole
                pair.health.whole += counts.whole
                connection.drops["duplicate"] += counts.whole - counts.fresh
                if counts.fresh:
                    connection.delivered[WHOLE] += counts.fresh
                    connection.last_heard = max(connection.last_heard, counts.last_heard)
                    pair.health.last_heard = max(pair.health.last_heard, counts.last_heard)


def _path(pair: Pair) -> tuple[int, bytes, bytes, bool] | None:
    link = pair.nic.links.get(pair.port)
    if isinstance(link, MonitorLink) or pair.nic.overheard:
        return None
    return (link.fd, *link.envelope(pair.address or b""), pair.roams) if link else (-1, b"", b"", False)
