"""The CRC-32 that ends an 802.11 frame, and a VC frame."""

from zlib import crc32

CRC_BYTES = 4
RESIDUE = 0x2144DF1C
"""The CRC of any message followed by its own CRC."""


def append_crc(message: bytes) -> bytes:
    return message + crc32(message).to_bytes(CRC_BYTES, "little")


def crc_holds(frame: bytes) -> bool:
    return len(frame) > CRC_BYTES and crc32(frame) == RESIDUE


def crc_difference(first: bytes, second: bytes, shared: int) -> bytes:
    """The XOR of the CRCs of two messages that begin thus, and then end in the same `shared` bytes.

    A CRC is affine, so what those bytes are does not matter.
    """
    return (crc32(first + bytes(shared)) ^ crc32(second + bytes(shared))).to_bytes(CRC_BYTES, "little")


def crc_distance(frame: bytes) -> int:
    """In how many bits the frame's last four bytes differ from the CRC of the rest."""
    return (crc32(frame[:-CRC_BYTES]) ^ int.from_bytes(frame[-CRC_BYTES:], "little")).bit_count()
