"""From an IP packet to the connection that leads to its destination, and the frame to send there."""

from collections import Counter
from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network
from typing import Generic, TypeVar

from ssicd.vc.connection import Connection
from ssicd.vc.frame import MAX_PAYLOAD

Target = TypeVar("Target")

_MIN_IPV4, _MIN_IPV6 = 20, 40


class Routes(Generic[Target]):
    """Longest-prefix match on packed addresses: one look-up for each prefix length in use."""

    def __init__(self, routes: Iterable[tuple[IPv4Network | IPv6Network, Target]]) -> None:
        self._hosts: dict[bytes, Target] = {}
        tables: dict[int, dict[int, dict[int, Target]]] = {4: {}, 16: {}}
        for network, target in routes:
            address, spare = network.network_address, network.max_prefixlen - network.prefixlen
            if spare:
                tables[len(address.packed)].setdefault(spare, {})[int(address) >> spare] = target
            else:
                self._hosts[address.packed] = target
        self._prefixes = {size: sorted(by_spare.items()) for size, by_spare in tables.items()}

    def find(self, address: bytes) -> Target | None:
        if (target := self._hosts.get(address)) is not None:
            return target
        number = int.from_bytes(address, "big")
        for spare, table in self._prefixes[len(address)]:
            if (target := table.get(number >> spare)) is not None:
                return target
        return None


def destination(packet: bytes) -> bytes | None:
    """None if this is no IP packet."""
    if len(packet) >= _MIN_IPV4 and packet[0] >> 4 == 4:
        return packet[16:20]
    if len(packet) >= _MIN_IPV6 and packet[0] >> 4 == 6:
        return packet[24:40]
    return None


class Dispatcher:
    def __init__(self, routes: Routes[Connection], mtu: int = MAX_PAYLOAD) -> None:
        self.mtu = mtu
        self.drops: Counter[str] = Counter()
        self._routes = routes

    def dispatch(self, packet: bytes) -> tuple[Connection, bytes] | None:
        address = destination(packet)
        if address is None:
            self.drops["not_ip"] += 1
        elif len(packet) > self.mtu:
            self.drops["too_big"] += 1
        elif (connection := self._routes.find(address)) is None:
            self.drops["no_route"] += 1
        else:
            connection.counts["sent"] += 1
            return connection, connection.send(packet)
        return None
