"""From an IP packet to the connection that leads to its destination, and the frame to send there."""

from collections import Counter
from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network
from typing import Generic, TypeVar

from ssicd.vc import ip
from ssicd.vc.connection import Connection
from ssicd.vc.frame import MAX_PAYLOAD

Target = TypeVar("Target")


class Routes(Generic[Target]):
    """Longest-prefix match on packed addresses: one look-up for each prefix length in use."""

    def __init__(self, routes: Iterable[tuple[IPv4Network | IPv6Network, Target]]) -> None:
        self.hosts: dict[bytes, Target] = {}
        tables: dict[int, dict[int, dict[int, Target]]] = {4: {}, 16: {}}
        for network, target in routes:
            address, spare = network.network_address, network.max_prefixlen - network.prefixlen
            if spare:
                tables[len(address.packed)].setdefault(spare, {})[int(address) >> spare] = target
            else:
                self.hosts[address.packed] = target
        self._prefixes = {size: sorted(by_spare.items()) for size, by_spare in tables.items()}

    def find(self, address: bytes) -> Target | None:
        if (target := self.hosts.get(address)) is not None:
            return target
        number = int.from_bytes(address, "big")
        for spare, table in self._prefixes[len(address)]:
            if (target := table.get(number >> spare)) is not None:
                return target
        return None


class Dispatcher:
    def __init__(self, routes: Routes[Connection], mtu: int = MAX_PAYLOAD) -> None:
        self.mtu = mtu
        self.routes = routes
        self.subnets: Routes[tuple[bytes | None, list[Connection]]] = Routes([])
        """For each of the tunnel's subnets: its broadcast address, and the connections with a peer in it."""
        self.drops: Counter[str] = Counter()

    def dispatch(self, packets: Iterable[bytes]) -> tuple[dict[Connection, list[bytes]], list[bytes]]:
        """The frames to send on each connection, and any ICMP errors for the packets' senders."""
        frames: dict[Connection, list[bytes]] = {}
        replies: list[bytes] = []
        for packet in packets:
            if (ends := ip.addresses(packet)) is None:
                self.drops["not_ip"] += 1
            elif len(packet) > self.mtu:
                self.drops["too_big"] += 1
                replies += filter(None, [ip.too_big(packet, self.mtu)])
            else:
                only = self.owner(ends[1])
                for connection in (only,) if only else self._neighbours(*ends):
                    connection.packets_sent += 1
                    frames.setdefault(connection, []).append(connection.send(packet))
        return frames, replies

    def owner(self, address: bytes) -> Connection | None:
        """The one connection that leads there; None also for multicast and broadcast."""
        if connection := self.routes.hosts.get(address):
            return connection
        subnet = self.subnets.find(address)
        return (
            None if ip.is_for_all(address) or (subnet and subnet[0] == address) else self.routes.find(address)
        )

    def _neighbours(self, source: bytes, destination: bytes) -> list[Connection]:
        """For a destination that has no owner."""
        for_all = ip.is_for_all(destination)
        broadcast, neighbours = self.subnets.find(source if for_all else destination) or (None, [])
        if neighbours and (for_all or destination == broadcast):
            return neighbours
        self.drops["no_route"] += 1
        return []
