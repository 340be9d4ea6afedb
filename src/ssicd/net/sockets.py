"""The sockets that carry VC frames. Python opens and closes them, and the data plane uses them."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager

from ssicd.native import packet
from ssicd.native.packet import LinkKind
from ssicd.vc.header import ETHERTYPE

OVERHEAD = {LinkKind.ETHERNET: 0, LinkKind.UDP: 48, LinkKind.MONITOR: 47}
"""The bytes of an interface's MTU that go to other headers than the VC frame's.

They are IPv6 and UDP for a UDP link, and radiotap, MAC and LLC for a monitor.
"""

_BUFFER = 2 << 20
_SO_RCVBUFFORCE = 33
_SOL_PACKET, _PACKET_IGNORE_OUTGOING = 263, 23
_ALL_PROTOCOLS = 0x0003
_DUAL_STACK = socket.has_dualstack_ipv6()


class Link:
    """One socket on one interface. Opening or closing it takes milliseconds."""

    def __init__(self, kind: LinkKind, name: str, nic: packet.Nic, mac: bytes = b"", port: int = 0) -> None:
        """Open it on the interface `name`.

        UDP needs `port`, and the other kinds the interface's own `mac`. Raises OSError.
        """
        self.kind = kind
        self._socket = _open_udp(name, port) if kind is LinkKind.UDP else _open_packet(name, kind)
        self.native = packet.Link(kind, self._socket.fileno(), nic, mac, port)

    def close(self) -> None:
        self._socket.close()


def _open_packet(name: str, kind: LinkKind) -> socket.socket:
    with _opening(socket.AF_PACKET, socket.SOCK_RAW) as fresh:
        fresh.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
        fresh.bind((name, _ALL_PROTOCOLS if kind is LinkKind.MONITOR else ETHERTYPE))
    return fresh


def _open_udp(name: str, port: int) -> socket.socket:
    """Open a UDP socket bound to the interface, so that it never sends through another, or the tunnel."""
    with _opening(socket.AF_INET6 if _DUAL_STACK else socket.AF_INET, socket.SOCK_DGRAM) as fresh:
        if _DUAL_STACK:
            fresh.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        fresh.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
        fresh.bind(("", port))
    return fresh


@contextmanager
def _opening(family: socket.AddressFamily, kind: socket.SocketKind) -> Iterator[socket.socket]:
    """A socket that never blocks, and is closed if setting it up fails."""
    fresh = socket.socket(family, kind | socket.SOCK_NONBLOCK, 0)
    try:
        try:
            fresh.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
        except PermissionError:  # in a user namespace, where net.core.rmem_max is the limit
            fresh.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        yield fresh
    except OSError:
        fresh.close()
        raise
