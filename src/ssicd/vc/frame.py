"""The parts of a VC frame that follow its header: stamp, payload, tag and CRC. See docs/formats.md."""

import struct
from enum import IntEnum
from typing import NamedTuple

from ssicd.fec.crc import CRC_BYTES
from ssicd.native import packet
from ssicd.vc.header import HEADER_BYTES, VCS_FLIPS, VCS_MASK, HeaderEncoder

RUN_BYTES = 6
RUN_NAMES = 1 << 8 * RUN_BYTES - 1
"""The least name of a run. A frame that has one in place of its epoch is addressed to that run."""
TAG_BYTES = 16

STAMP = struct.Struct(">BBH6s6s6sQ")
"""Suite, kind, the payload's length, the epoch, the sender's run, the salt, and the sequence number."""

LENGTH_AT = HEADER_BYTES + 2
PAYLOAD_START = HEADER_BYTES + STAMP.size
OVERHEAD = PAYLOAD_START + TAG_BYTES + CRC_BYTES
MAX_PAYLOAD = 9000
KEEPALIVES = 1 << 63
"""The first sequence number of keep-alives.

They are numbered apart because each takes only one path, and its loss must leave no gap among the other
frames.
"""


class Suite(IntEnum):
    """How a frame is protected. OPEN has no secret key and no encryption."""

    OPEN = 0
    CHACHA20_POLY1305 = 1


class Kind(IntEnum):
    """What a frame's payload is. Receivers count and ignore the kinds that they do not know."""

    PACKET = 0
    HELLO = 1
    WELCOME = 2
    KEEPALIVE = 4
    RATES = 5
    HANDSHAKE = 6


class Stamp(NamedTuple):
    """The fields between a frame's header and its payload. `length` is the payload's, in bytes."""

    suite: int
    kind: int
    length: int
    epoch: bytes
    run: bytes
    salt: bytes
    sequence: int


def read_stamp(frame: bytes) -> Stamp:
    return Stamp._make(STAMP.unpack_from(frame, HEADER_BYTES))


def is_packet(frame: bytes) -> bool:
    """Whether the frame claims to carry an IP packet. Nothing is verified."""
    return len(frame) > OVERHEAD and not frame[HEADER_BYTES + 1]


def vcs_of(frame: bytes) -> int:
    """The frame's VCS, read from the sequence number in its stamp."""
    return int.from_bytes(frame[PAYLOAD_START - 4 : PAYLOAD_START]) & VCS_MASK


is_intact = packet.is_intact
"""Whether a frame's CRC holds. The length in its stamp says where that CRC is."""


def native_flow(flow: int) -> packet.Flow:
    """A flow with the tables that the C++ needs to encode its headers."""
    return packet.Flow(flow, HeaderEncoder(flow).encode(0), VCS_FLIPS)
