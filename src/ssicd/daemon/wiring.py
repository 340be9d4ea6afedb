"""From a configuration to the parts that do no I/O: the same for the daemon and the offline commands."""

import time
from collections.abc import Mapping

from ssicd.aggregate.combiner import Mode, Settings
from ssicd.aggregate.delivery import Delivery
from ssicd.aggregate.descrambling import Method
from ssicd.config.load import Keys
from ssicd.config.model import MIN_IPV6_MTU, MIN_MTU, Config
from ssicd.vc.connection import Connection, Memory
from ssicd.vc.dispatcher import Dispatcher, Routes
from ssicd.vc.frame import MAX_PAYLOAD, OVERHEAD
from ssicd.vc.header import flow_of

ETHERNET_MTU = 1500
"""Assumed for a NIC that is not there."""


def make_connections(
    config: Config,
    keys: Keys,
    memories: Mapping[int, Memory],
    running: Mapping[int, Connection] | None = None,
) -> dict[int, Connection]:
    """By VCI, like the arguments. One that is `running` goes on, with its new keys, if it can."""
    connections = {}
    for own in config.connections:
        direction, connection = config.direction(own), (running or {}).get(own.vci)
        if connection and (connection.outbound_flow, connection.keyed) == (
            flow_of(own.vci, direction),
            not own.insecure,
        ):
            connection.set_keys(keys.connections[own.vci])
        else:
            memory = memories.get(own.vci, Memory())
            connection = Connection(
                own.vci, direction, keys.connections[own.vci], memory, time.time_ns() // 1_000_000
            )
        connection.paths = len({pair.nic for pair in own.pairs})
        connections[own.vci] = connection
    return connections


def make_routes(config: Config, connections: Mapping[int, Connection]) -> Routes[Connection]:
    return Routes((network, connections[own.vci]) for own in config.connections for network in own.networks)


def route(
    config: Config,
    connections: Mapping[int, Connection],
    dispatcher: Dispatcher,
    delivery: Delivery | None = None,
) -> None:
    """Tell both directions which addresses are behind which connection."""
    subnets = []
    for network in {own.network for own in config.tun.addresses}:
        members = [
            connections[own.vci] for own in config.connections if any(peer in network for peer in own.peer)
        ]
        subnets.append(
            (network, (network.broadcast_address.packed if network.version == 4 else None, members))
        )
    dispatcher.routes, dispatcher.subnets = make_routes(config, connections), Routes(subnets)
    if delivery:
        delivery.serve(connections.values())
        delivery.sources = dispatcher.routes


def recovery_settings(config: Config, mode: str | None = None) -> Settings:
    recovery = config.recovery
    return Settings(
        Mode(mode or recovery.mode),
        Method(recovery.descrambler),
        recovery.memory_mb << 20,
        recovery.expiry_ms / 1000,
    )


def tunnel_mtu(config: Config, nic_mtu: int = ETHERNET_MTU) -> int:
    """Given the least MTU of the NICs. A NIC that is too narrow for IP must not take the others with it."""
    least = MIN_IPV6_MTU if config.tun.has_ipv6 else MIN_MTU
    return config.tun.mtu or min(max(nic_mtu - OVERHEAD, least), MAX_PAYLOAD)
