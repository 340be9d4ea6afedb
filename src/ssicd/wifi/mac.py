"""802.11 data frames (9.3.2): as much as it takes to put an Ethernet payload in and get it out."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from ssicd.fec.crc import CRC_BYTES, append_crc

ADDRESS_BYTES = 6
RECEIVER_AT, TRANSMITTER_AT, THIRD_ADDRESS_AT, SEQUENCE_AT = 4, 10, 16, 22
SNAP = bytes.fromhex("aaaa03000000")
"""The LLC/SNAP header, less the EtherType that follows it."""

SUBFRAME_HEADER = 14

_BASE_HEADER, _QOS_CONTROL, _HT_CONTROL = 24, 2, 4
_TYPE_MASK, _DATA, _QOS = 0x4F, 0x08, 0x80  # the mask leaves out the subtypes that have no body
_TO_DS, _FROM_DS, _MORE_FRAGMENTS, _RETRY, _PROTECTED, _ORDER = 0x01, 0x02, 0x04, 0x08, 0x40, 0x80
_AMSDU_PRESENT = 0x80

BODY_OFFSETS = (26, 24, 30, 32, 36, 40, 44, 46, 50)
"""Where an LLC header can start, commonest first: after three or four addresses, with or without
QoS, HT control and an A-MSDU subframe header."""


class Msdu(NamedTuple):
    destination: bytes
    source: bytes
    ethertype: int
    payload: bytes


def data_frame(
    destination: bytes,
    source: bytes,
    ethertype: int,
    payload: bytes,
    sequence: int = 0,
    *,
    qos: bool = False,
    retry: bool = False,
) -> bytes:
    """An MPDU as stations send to each other outside any BSS, with its FCS."""
    control = struct.pack("<BBH", _DATA | _QOS * qos, _RETRY * retry, 0)
    addresses = destination + source + b"\xff" * ADDRESS_BYTES
    header = control + addresses + struct.pack("<H", sequence << 4 & 0xFFFF) + bytes(_QOS_CONTROL * qos)
    return append_crc(header + SNAP + ethertype.to_bytes(2, "big") + payload)


def header_length(mpdu: bytes) -> int:
    """Of a data frame, from its first two bytes."""
    kind, flags = mpdu[0], mpdu[1]
    four_addresses = flags & (_TO_DS | _FROM_DS) == _TO_DS | _FROM_DS
    qos = _QOS_CONTROL + _HT_CONTROL * bool(flags & _ORDER) if kind & _QOS else 0
    return _BASE_HEADER + ADDRESS_BYTES * four_addresses + qos


def is_data(mpdu: bytes) -> bool:
    return len(mpdu) > _BASE_HEADER and mpdu[0] & _TYPE_MASK == _DATA


def is_open_data(mpdu: bytes) -> bool:
    """Neither encrypted nor a fragment."""
    return is_data(mpdu) and not mpdu[1] & (_PROTECTED | _MORE_FRAGMENTS)


def is_amsdu(mpdu: bytes) -> bool:
    if not is_data(mpdu) or not mpdu[0] & _QOS or len(mpdu) <= (end := header_length(mpdu)):
        return False
    return bool(mpdu[end - _QOS_CONTROL - _HT_CONTROL * bool(mpdu[1] & _ORDER)] & _AMSDU_PRESENT)


def subframe_stride(length: int) -> int:
    """From one subframe of an A-MSDU to the next, given the first one's length field."""
    return (SUBFRAME_HEADER + length + 3) // 4 * 4


def msdus(mpdu: bytes) -> Iterator[Msdu]:
    """What an MPDU with its FCS carries; nothing if it is encrypted, a fragment or not data."""
    if not is_open_data(mpdu):
        return
    at, end, flags = header_length(mpdu), len(mpdu) - CRC_BYTES, mpdu[1]
    if not is_amsdu(mpdu):
        destination = THIRD_ADDRESS_AT if flags & _TO_DS else RECEIVER_AT
        relayed = _BASE_HEADER if flags & _TO_DS else THIRD_ADDRESS_AT
        yield from _unwrap(mpdu, destination, relayed if flags & _FROM_DS else TRANSMITTER_AT, at, end)
        return
    while at + SUBFRAME_HEADER < end:
        body = at + SUBFRAME_HEADER
        length = int.from_bytes(mpdu[body - 2 : body], "big")
        if body + length > end:
            return
        yield from _unwrap(mpdu, at, at + ADDRESS_BYTES, body, body + length)
        at += subframe_stride(length)


def _unwrap(mpdu: bytes, destination: int, source: int, start: int, end: int) -> Iterator[Msdu]:
    payload = start + len(SNAP) + 2
    if payload <= end and mpdu.startswith(SNAP, start):
        yield Msdu(
            mpdu[destination : destination + ADDRESS_BYTES],
            mpdu[source : source + ADDRESS_BYTES],
            int.from_bytes(mpdu[payload - 2 : payload], "big"),
            mpdu[payload:end],
        )
