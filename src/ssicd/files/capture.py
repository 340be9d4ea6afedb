"""Reads and writes pcap and pcapng files. It uses scapy, which is slow to import, so the daemon avoids it."""

import logging
import struct
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ssicd.errors import SsicdError
from ssicd.wifi.phy.samples import CAPTURE_MAGIC

log = logging.getLogger(__name__)

RAW_IP = 101
RADIOTAP = 127
MAX_PACKET = 1 << 18

_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8")

# By link type: the length of its header, and where in it the EtherType is, if it has one.
_IP_LINKS = {0: (4, None), 1: (14, 12), 113: (16, 14), 276: (20, 0)} | dict.fromkeys(
    (12, 14, RAW_IP, 228, 229), (0, None)
)


class Record(NamedTuple):
    """One captured packet, with its timestamp in seconds."""

    time: float
    link_type: int
    data: bytes
    whole: bool
    """False if the capture's snap length cut it."""


def _scapy() -> Any:
    """Import scapy.utils on first use, with its warnings silenced."""
    logging.getLogger("scapy").setLevel(logging.ERROR)
    import scapy.utils

    logging.getLogger("scapy").setLevel(logging.ERROR)  # importing resets it
    return scapy.utils


def is_capture(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in CAPTURE_MAGIC or path.name.endswith((".pcap.gz", ".pcapng.gz"))


def read_capture(path: Path) -> Generator[Record, None, None]:
    """Yield the packets of a capture. A file that is cut short gives what it holds, and a warning."""
    utils = _scapy()
    with path.open("rb") as file:
        try:
            reader = utils.RawPcapReader(file)
        except (utils.Scapy_Exception, EOFError, struct.error, zlib.error):
            raise SsicdError(f"{path} is not a pcap or pcapng file") from None
        good_until, count = reader.f.tell(), 0
        try:
            while True:
                data, about = reader._read_packet(size=MAX_PACKET)
                if len(data) < getattr(about, "caplen", 0):
                    break
                good_until, count = reader.f.tell(), count + 1
                yield _record(reader, data, about)
        except EOFError:
            if _ends_cleanly(reader, good_until):
                return
        except (utils.Scapy_Exception, struct.error, zlib.error, ValueError, IndexError, MemoryError):
            pass
        log.warning("%s is cut short or damaged after %d packets", path, count)


def _record(reader: Any, data: bytes, about: Any) -> Record:
    if hasattr(about, "tsresol"):
        time = ((about.tshigh or 0) << 32 | (about.tslow or 0)) / about.tsresol
        return Record(time, about.linktype, data, len(data) >= about.wirelen)
    time = about.sec + about.usec * (1e-9 if reader.nano else 1e-6)
    return Record(time, reader.linktype & 0xFFFF, data, len(data) >= about.wirelen)


def _ends_cleanly(reader: Any, position: int) -> bool:
    """Whether all that follows the position is whole pcapng blocks without packets, such as statistics."""
    try:
        reader.f.seek(position)
        while head := reader.f.read(8):
            (length,) = struct.unpack(f"{reader.endian}4xI", head)
            if (
                not hasattr(reader, "blocktypes")
                or length < 12
                or len(reader.f.read(length - 8)) < length - 8
            ):
                return False
    except (EOFError, struct.error, zlib.error, MemoryError):
        return False
    return True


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
