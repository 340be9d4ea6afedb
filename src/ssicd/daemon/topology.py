"""A snapshot of a node's connections, paths and NICs, which its threads share."""

from collections.abc import Iterable

from ssicd.daemon.nics import Nic
from ssicd.daemon.paths.peer import Peer
from ssicd.vc.delivery import Delivery


class Topology:
    """Tables for looking up peers, pairs and NICs. They are never changed: a change makes a new Topology."""

    def __init__(
        self, peers: Iterable[Peer] = (), nics: Iterable[Nic] = (), delivery: Delivery | None = None
    ) -> None:
        self.delivery = delivery or Delivery([])
        self.peers = {peer.connection: peer for peer in peers}
        self.nics = {nic.name: nic for nic in nics}
        self.nics_by_id = {nic.native.id: nic for nic in self.nics.values()}
        self.pairs_by_path = {
            pair.native.id: (peer, pair) for peer in self.peers.values() for pair in peer.pairs
        }
        self.addresses = {nic.name: nic.mac for nic in self.nics.values() if nic.mac}
        """The node's own MAC addresses, by the name of their NIC."""
