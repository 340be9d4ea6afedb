"""The socket addresses of UDP paths."""

import socket
import struct
from ipaddress import IPv4Address, IPv6Address, ip_address


def pack_address(host: IPv4Address | IPv6Address, port: int) -> bytes:
    """The address as the kernel's struct sockaddr. An IPv6 socket takes an IPv4 one as it is."""
    family = struct.pack("H", socket.AF_INET if host.version == 4 else socket.AF_INET6) + port.to_bytes(
        2, "big"
    )
    return family + (host.packed + bytes(8) if host.version == 4 else bytes(4) + host.packed + bytes(4))


def show_address(packed: bytes) -> str:
    """A struct sockaddr as text, such as 192.0.2.7:4755."""
    host = ip_address(packed[4:8] if len(packed) == 16 else packed[8:24])
    host = getattr(host, "ipv4_mapped", None) or host
    return f"{host if host.version == 4 else f'[{host}]'}:{int.from_bytes(packed[2:4], 'big')}"
