"""VC frames in UDP datagrams, for a path that crosses routers or NAT. Only whole ones arrive."""

import socket
import struct
from collections import Counter
from ipaddress import IPv4Address, IPv6Address, ip_address

from ssicd import native
from ssicd.links.sockets import Arrival, Socket

_DUAL_STACK = socket.has_dualstack_ipv6()


def pack_address(host: IPv4Address | IPv6Address, port: int) -> bytes:
    """As the kernel has it. An IPv6 socket sends to IPv4 addresses as they are."""
    family = struct.pack("H", socket.AF_INET if host.version == 4 else socket.AF_INET6) + port.to_bytes(
        2, "big"
    )
    return family + (host.packed + bytes(8) if host.version == 4 else bytes(4) + host.packed + bytes(4))


def show_address(packed: bytes) -> str:
    host = ip_address(packed[4:8] if len(packed) == 16 else packed[8:24])
    host = getattr(host, "ipv4_mapped", None) or host
    return f"{host if host.version == 4 else f'[{host}]'}:{int.from_bytes(packed[2:4], 'big')}"


class UdpLink(Socket):
    """Bound to its interface, so that it never takes another's route, or the tunnel's."""

    overhead = 48
    """What the interface's MTU counts besides the VC frame, with IPv6."""

    def __init__(self, name: str, port: int, drops: Counter[str]) -> None:
        super().__init__(socket.AF_INET6 if _DUAL_STACK else socket.AF_INET, socket.SOCK_DGRAM, drops)
        with self._setting_up() as fresh:
            if _DUAL_STACK:
                fresh.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            fresh.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
            fresh.bind(("", port))

    def envelope(self, peer: bytes) -> tuple[bytes, bytes]:
        return b"", peer

    def receive(self) -> list[Arrival]:
        return native.receive_frames(self.fd, b"")[0]
