"""Captures of IP packets and of radiotap frames. Writing uses scapy, which the daemon never imports."""

import logging
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ssicd.errors import SsicdError
from ssicd.files.pcap import Record, read_records
from ssicd.files.stream import Stream

RAW_IP = 101
RADIOTAP = 127
MAX_PACKET = 1 << 18

_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8")

# By link type: the length of its header, and where in it the EtherType is, if it has one.
_IP_LINKS = {0: (4, None), 1: (14, 12), 113: (16, 14), 276: (20, 0)} | dict.fromkeys(
    (12, 14, RAW_IP, 228, 229), (0, None)
)


def _scapy() -> Any:
    """Import scapy.utils on first use, with its warnings silenced."""
    logging.getLogger("scapy").setLevel(logging.ERROR)
    import scapy.utils

    logging.getLogger("scapy").setLevel(logging.ERROR)  # importing resets it
    return scapy.utils


def read_capture(path: Path) -> Generator[Record, None, None]:
    return read_records(Stream.open(path))


def ip_packet(record: Record) -> bytes | None:
    """The IP packet in a record, without link header or padding, or None if it holds no whole one."""
    if record.link_type not in _IP_LINKS:
        raise SsicdError(f"link type {record.link_type} is not one of raw IP, Ethernet and Linux cooked")
    data, (start, type_at) = record.data, _IP_LINKS[record.link_type]
    while type_at is not None and data[type_at : type_at + 2] in _VLAN_TYPES:
        start, type_at = start + 4, start + 2
    if (type_at is not None and data[type_at : type_at + 2] not in _IP_TYPES) or len(data) < start + 20:
        return None
    packet = data[start:]
    if packet[0] >> 4 == 6:
        length = 40 + int.from_bytes(packet[4:6], "big")
    else:
        length = int.from_bytes(packet[2:4], "big")
    return packet[:length] if 20 <= length <= len(packet) else None


class CaptureWriter:
    def __init__(self, writer: Any) -> None:
        self._writer = writer

    def write(self, time: float, data: bytes) -> None:
        seconds, microseconds = divmod(max(round(time * 1e6), 0), 1_000_000)
        self._writer.write_packet(data, sec=seconds & 0xFFFFFFFF, usec=microseconds)


@contextmanager
def new_capture(path: Path, link_type: int) -> Iterator[CaptureWriter]:
    """Create a pcap file, and yield its writer. The file is valid even if nothing is written to it."""
    with path.open("wb") as file:
        writer = _scapy().RawPcapWriter(file, linktype=link_type, snaplen=MAX_PACKET)
        writer.write_header(None)
        yield CaptureWriter(writer)
