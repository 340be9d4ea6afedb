"""Finds what in the machine's network set-up defeats a path or a route. `check` and the log both tell it."""

import socket
from collections.abc import Iterator
from contextlib import closing, suppress
from ipaddress import ip_address
from itertools import islice
from pathlib import Path

from pyroute2 import IPRoute

from ssicd.config.model import Config, Pair
from ssicd.config.rules import Problems
from ssicd.net import routes
from ssicd.net.addresses import Addresses
from ssicd.net.interfaces import ARPHRD_ETHER, Interface, Interfaces
from ssicd.net.udp import IpAddress

MAX_TOLD = 8
"""The most problems of one kind that are told, of one NIC or of the routes."""

_BRIDGES = ("bridge", "openvswitch")
_MAX_SAMPLED = 64  # routes of the tunnel that are tried against the policy rules
_STRICT = 1
_ANYWHERE = (
    ip_address("198.51.100.1"),
    ip_address("2001:db8:ffff::1"),
)  # reserved, so only a default route fits
_GET_ADDRESS = "give it one, or start its DHCP client"


class Uplinks:
    """The machine's interfaces, addresses and routes at one moment, as they bear on a configuration."""

    def __init__(self, netlink: IPRoute, config: Config) -> None:
        with closing(Interfaces()) as interfaces:
            self.nics = {name: found for name in config.nics if (found := interfaces.look_up(name))}
            self.tun = interfaces.look_up(config.tun.name)
        self.addresses = Addresses(netlink, {one.number for one in [*self.nics.values(), self.tun] if one})
        self.routes = routes.read_routes()
        self._tunnel_routes = routes.tunnel_routes(config)
        self._netlink = netlink
        self._config = config

    def _is_in_tunnel(self, address: IpAddress) -> bool:
        return any(address in network for network in self._tunnel_routes)

    def problems(self, called: dict[Pair, IpAddress]) -> Problems:
        """`called` has the addresses that host names have turned out to stand for."""
        pairs = dict.fromkeys(pair for own in self._config.connections for pair in own.pairs)
        for name, interface in self.nics.items():
            udp = {pair: _far_address(pair, called) for pair in pairs if pair.nic == name and pair.is_udp}
            calls_a_name = any(pair.peer_endpoint and not far for pair, far in udp.items())
            found = self._of_nic(name, interface, list(dict.fromkeys(udp.values())), calls_a_name)
            yield from ((("nics", name), problem) for problem in islice(dict.fromkeys(found), MAX_TOLD))
        yield from ((("connections",), problem) for problem in islice(self._lost_routes(), MAX_TOLD))

    def _of_nic(
        self, name: str, interface: Interface, far: list[IpAddress | None], calls_a_name: bool
    ) -> Iterator[str]:
        """`far` has the addresses that its UDP pairs call, with None for those that are not known."""
        if bridge := self._bridge_of(interface):
            yield f"it is a port of the bridge {bridge}, which takes its frames; use {bridge} as the NIC"
            return
        if not interface.carrier:
            return
        cure = f"`ip route add default via GATEWAY dev {name} metric {1000 + interface.number}`"
        if None in far and all(one.is_link_local for one in self.addresses.of(interface.number)):
            yield f"it has no routable IP address, which UDP needs; {_GET_ADDRESS}"
        elif calls_a_name and interface.hardware == ARPHRD_ETHER and not self._has_default(name, interface):
            yield f"it has no default route, which a host beyond its own subnet needs; {cure}"
        for address in filter(None, far):
            source = self.addresses.source(name, interface.number, address)
            if source is None:
                yield f"it has no IPv{address.version} address to call {address} from; {_GET_ADDRESS}"
            elif not source.has_route and (interface.hardware == ARPHRD_ETHER or address.version == 6):
                yield f"it has no route to {address}; each NIC needs one of its own, such as {cure}"
        if _filter_of(name) == _STRICT and any(self._fails_reverse_path(interface, one) for one in far):
            cure = f"`sysctl -w net/ipv4/conf/{name}/rp_filter=2`"
            yield f"strict rp_filter drops what it receives from peers that are routed another way; {cure}"

    def _has_default(self, name: str, interface: Interface) -> bool:
        sources = (self.addresses.source(name, interface.number, one) for one in _ANYWHERE)
        return any(source and source.has_route for source in sources)

    def _bridge_of(self, interface: Interface) -> str | None:
        if master := self._netlink.get_links(interface.number)[0].get("IFLA_MASTER"):
            link = self._netlink.get_links(master)[0]
            return link.get("IFLA_IFNAME") if link.get(("linkinfo", "kind")) in _BRIDGES else None
        return None

    def _fails_reverse_path(self, interface: Interface, far: IpAddress | None) -> bool:
        if far is None:  # it may be anywhere
            defaults = [one for one in self.routes if one.network.version == 4 and not one.network.prefixlen]
            is_captured = any(one.version == 4 and one.prefixlen == 1 for one in self._tunnel_routes)
            best = min(defaults, key=lambda one: one.metric, default=None)
            return is_captured or bool(best and self.nics.get(best.interface) != interface)
        source = self.addresses.source(socket.if_indextoname(interface.number), interface.number, far)
        if far.version == 6 or source is None:
            return False
        is_neighbour = any(
            far in one.network and not one.has_gateway and one.network.prefixlen > 1 for one in self.routes
        )
        will_be_captured = not self.tun and self._is_in_tunnel(far) and not is_neighbour
        return will_be_captured or self.addresses.way_to(far, source.address) != interface.number

    def _lost_routes(self) -> Iterator[str]:
        told = set()
        for network, rival in routes.rivals(self._config, self.routes):
            told.add(network)
            yield (
                f"the tunnel's route to {network} loses to the route to {rival.network} on "
                f"{rival.interface}, so those packets leave unencrypted; remove that route, or list "
                "narrower `subnets`"
            )
        if not (self.tun and self.tun.up):
            return
        for network in islice((one for one in self._tunnel_routes if one not in told), _MAX_SAMPLED):
            sample = network[network.num_addresses // 3]
            way = self.addresses.way_to(sample)
            is_explained = any(
                sample in one.network and one.network.prefixlen > network.prefixlen for one in self.routes
            )
            if way not in (None, self.tun.number) and not is_explained:
                yield (
                    f"the tunnel's route to {network} loses to a policy rule, so those packets leave "
                    f"unencrypted through {socket.if_indextoname(way or 0)}; see `ip rule`"
                )


def _far_address(pair: Pair, called: dict[Pair, IpAddress]) -> IpAddress | None:
    host = pair.peer_endpoint.host if pair.peer_endpoint else None
    return called.get(pair) if isinstance(host, str) else host


def _filter_of(name: str) -> int:
    """The mode of reverse-path filtering that applies to an interface."""
    with suppress(OSError, ValueError):
        return max(int(Path(f"/proc/sys/net/ipv4/conf/{one}/rp_filter").read_text()) for one in ("all", name))
    return 0
