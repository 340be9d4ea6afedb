"""The VC frame behind its header: stamp, payload, tag and CRC. See docs/frame.md."""

import struct
from enum import IntEnum
from typing import NamedTuple

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ssicd import native
from ssicd.errors import SsicdError
from ssicd.fec.crc import CRC_BYTES, crc_holds
from ssicd.vc.header import HEADER_BYTES, VCS_FLIPS, VCS_MASK, HeaderEncoder
from ssicd.vc.keys import KEY_BYTES

EPOCH_BYTES = 6
MAX_EPOCH = (1 << 8 * EPOCH_BYTES) - 1
SALT_BYTES = 12
RUN_BYTES = EPOCH_BYTES + SALT_BYTES
TAG_BYTES = 16

STAMP = struct.Struct(f">BBH{RUN_BYTES}sQ")
"""Suite, kind, the payload's length, the sender's run, and the sequence number."""

PAYLOAD_START = HEADER_BYTES + STAMP.size
OVERHEAD = PAYLOAD_START + TAG_BYTES + CRC_BYTES
MAX_PAYLOAD = 9000
KEEPALIVES = 1 << 63
"""Their sequence numbers start here. Each takes one path, and so must leave no gap among the others."""


class Suite(IntEnum):
    OPEN = 0
    CHACHA20_POLY1305 = 1


class Kind(IntEnum):
    """Receivers count and ignore the kinds that they do not know."""

    PACKET = 0
    HELLO = 1
    WELCOME = 2
    REFUSAL = 3
    KEEPALIVE = 4
    RATES = 5


class Stamp(NamedTuple):
    suite: int
    kind: int
    length: int
    run: bytes
    sequence: int


def read_stamp(frame: bytes) -> Stamp:
    return Stamp._make(STAMP.unpack_from(frame, HEADER_BYTES))


def is_packet(frame: bytes) -> bool:
    """By its kind, which nothing has verified yet."""
    return len(frame) > OVERHEAD and not frame[HEADER_BYTES + 1]


def vcs_of(frame: bytes) -> int:
    return int.from_bytes(frame[PAYLOAD_START - 4 : PAYLOAD_START]) & VCS_MASK


def is_intact(frame: bytes) -> bool:
    """Whether the CRC holds, wherever the stamp says that it is."""
    if len(frame) < OVERHEAD:
        return False
    length = OVERHEAD + read_stamp(frame).length
    return length <= len(frame) and crc_holds(frame[:length])


def make_run(epoch: int, salt: bytes) -> bytes:
    """A run names one life of a sender: an epoch that orders the lives, then random bytes."""
    return epoch.to_bytes(EPOCH_BYTES, "big") + salt


def epoch_of(run: bytes) -> int:
    return int.from_bytes(run[:EPOCH_BYTES], "big")


class RunCipher(native.RunCipher):
    """Seals and opens the frames of one run in one direction. Without a key it only checks them."""

    def __init__(self, key: bytes | None, flow: int, run: bytes) -> None:
        self.key = key
        self.run = run
        derivation = HKDF(SHA256(), KEY_BYTES, salt=run, info=b"ssicd run key" + flow.to_bytes(3, "big"))
        run_key, header = derivation.derive(key or bytes(KEY_BYTES)), HeaderEncoder(flow).encode(0)
        try:
            super().__init__(run_key, key is not None, run, header, VCS_FLIPS)
        except RuntimeError as error:
            raise SsicdError(str(error)) from None
