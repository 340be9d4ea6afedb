"""The ICMP errors that a tunnel must send."""

import struct

from ssicd.native.packet import ip_addresses, is_for_all

_ICMP, _ICMP6 = 1, 58


def _checksum(data: bytes) -> bytes:
    """The Internet checksum."""
    return (-int.from_bytes(data + bytes(len(data) % 2), "big") % 0xFFFF).to_bytes(2, "big")


def too_big(packet: bytes, mtu: int) -> bytes | None:
    """The ICMP error for a packet that exceeds the MTU, or None if none is due.

    It serves path-MTU discovery, and appears to come from the packet's destination.
    """
    if not (ends := ip_addresses(packet)) or is_for_all(ends[1]):
        return None
    back = ends[1] + ends[0]
    if packet[0] >> 4 == 6:
        body = struct.pack(">I", mtu) + packet[:1232]
        check = _checksum(back + struct.pack(">IIH", 4 + len(body), _ICMP6, 2 << 8) + body)
        return struct.pack(">IHBB", 6 << 28, 4 + len(body), _ICMP6, 64) + back + b"\x02\x00" + check + body
    if not packet[6] & 0x40:  # it may be fragmented, so its sender is not discovering anything
        return None
    body = struct.pack(">I", mtu) + packet[:548]
    start = struct.pack(">BxH4xBB", 0x45, 24 + len(body), 64, _ICMP)
    return start + _checksum(start + back) + back + b"\x03\x04" + _checksum(b"\x03\x04" + body) + body
