"""The routes that lead into the tunnel, and the other routes that they would lose to."""

import socket
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Network, IPv6Network
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ssicd.config.model import Config

Network: TypeAlias = IPv4Network | IPv6Network

METRICS = {4: 0, 6: 1024}
"""The metric of the tunnel's routes by IP version, which is the kernel's default."""
MAX_READ = 20_000
"""The most routes of each IP version that are looked at."""

_GATEWAY, _NOT_FORWARDING = 0x2, 0x8000_0000 | 0x10_0000 | 0x100_0000  # RTF_: local, anycast and cached
_LONGEST_CATCH_ALL = 7  # a directly connected network has a longer prefix than this


class Route(NamedTuple):
    network: Network
    interface: str
    metric: int
    has_gateway: bool


def tunnel_routes(config: Config) -> dict[Network, str]:
    """The routes to add: each network behind a peer that lies in none of the tunnel's own subnets.

    Each maps to the source address to use, which is the one that its peer knows. A default route is added as
    its two halves, which win over any other default route and leave that in place for the paths.
    """
    routes: dict[Network, str] = {}
    for connection in config.connections:
        for network in connection.networks:
            if not any(is_within(network, own.network) for own in config.tun.addresses):
                peers = [peer for peer in connection.peer if peer.version == network.version]
                source = str(config.tun.facing([*peers, network.network_address][0]).ip)
                if network.prefixlen:
                    routes[network] = source
                else:
                    for half in network.subnets():
                        routes.setdefault(half, source)
    return routes


def is_within(inner: Network, outer: Network) -> bool:
    return inner.network_address in outer and inner.prefixlen >= outer.prefixlen


def rivals(config: Config, routes: list[Route]) -> Iterator[tuple[Network, Route]]:
    """Each route of another interface that takes all or part of a network of the tunnel, with that network.

    That the networks to which the machine is connected stay outside a default route is as it should be.
    """
    ours = {
        *tunnel_routes(config),
        *(own.network for own in config.tun.addresses if own.network.num_addresses > 1),
    }
    for route in routes:
        network = route.network
        if route.interface == config.tun.name or network.is_link_local or network.is_multicast:
            continue
        wider = (network.supernet(new_prefix=length) for length in range(network.prefixlen, 0, -1))
        if not (own := next((one for one in wider if one in ours), None)):
            continue
        is_connected = not route.has_gateway and network.prefixlen > _LONGEST_CATCH_ALL
        wins = own != network or route.metric <= METRICS[network.version]
        if wins and not (own.prefixlen == 1 and is_connected):
            yield own, route


def read_routes() -> list[Route]:
    """The routes of the main table, and for IPv6 of all tables. Unlike netlink, this can stop early."""
    routes = []
    for name, address, _, flags, _, _, metric, mask, *_ in islice(_table("route"), 1, None):
        network = IPv4Network((socket.ntohl(int(address, 16)), int(mask, 16).bit_count()))
        routes.append(Route(network, name, int(metric), bool(int(flags, 16) & _GATEWAY)))
    for address, length, _, _, _, metric, _, _, flags, *names in _table("ipv6_route"):
        if not int(flags, 16) & _NOT_FORWARDING:
            network6 = IPv6Network((int(address, 16), int(length, 16)))
            routes.append(Route(network6, "".join(names), int(metric, 16), bool(int(flags, 16) & _GATEWAY)))
    return routes


def _table(name: str) -> Iterator[list[str]]:
    with suppress(FileNotFoundError), Path("/proc/net", name).open(errors="replace") as lines:
        yield from map(str.split, islice(lines, MAX_READ))
