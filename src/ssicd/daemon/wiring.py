"""From a configuration to the parts that do no I/O: the same for the daemon and the offline commands."""

import time
from collections.abc import Mapping

from ssicd.aggregate.combiner import Mode, Settings
from ssicd.aggregate.descrambling import Method
from ssicd.config.model import MIN_IPV6_MTU, MIN_MTU, Config
from ssicd.vc.connection import Connection, Memory
from ssicd.vc.dispatcher import Dispatcher, Routes
from ssicd.vc.frame import MAX_PAYLOAD, OVERHEAD

ETHERNET_MTU = 1500
"""Assumed for a NIC that is not there."""


def make_connections(
    config: Config, keys: Mapping[int, bytes | None], memories: Mapping[int, Memory]
) -> dict[int, Connection]:
    """By VCI, like the arguments."""
    clock_ms = time.time_ns() // 1_000_000
    connections = {}
    for own in config.connections:
        memory = memories.get(own.vci, Memory())
        connections[own.vci] = Connection(own.vci, config.direction(own), keys[own.vci], memory, clock_ms)
        connections[own.vci].paths = len({pair.nic for pair in own.pairs})
    return connections


def make_dispatcher(config: Config, connections: Mapping[int, Connection], mtu: int) -> Dispatcher:
    routes = ((network, connections[own.vci]) for own in config.connections for network in own.networks)
    return Dispatcher(Routes(routes), mtu)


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
    least = MIN_IPV6_MTU if any(own.version == 6 for own in config.tun.addresses) else MIN_MTU
    return config.tun.mtu or min(max(nic_mtu - OVERHEAD, least), MAX_PAYLOAD)
