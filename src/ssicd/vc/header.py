"""The VC header: 63 bits in nine interleaved BCH(63,7) codewords. See docs/frame.md."""

from binascii import crc_hqx
from functools import lru_cache
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ssicd.fec import bch, llr

ETHERTYPE = 0x88B5
VERSION = 1
MAX_VCI = 0xFFFF
VCS_BITS = 27
VCS_MASK = (1 << VCS_BITS) - 1

CODEWORDS = 9
HEADER_BITS = CODEWORDS * bch.LENGTH
HEADER_BYTES = 71

_FLOW_BITS = 20
FLOW_MASK = (1 << _FLOW_BITS) - 1
_CHECKED_BITS = _FLOW_BITS + VCS_BITS
_FIELD_BITS = CODEWORDS * bch.MESSAGE_BITS
_PIECE_BITS = 9


class Header(NamedTuple):
    flow: int
    """Version, direction and VCI: the same in all frames that one end of a connection sends."""
    vcs: int

    @property
    def version(self) -> int:
        return self.flow & 7

    @property
    def vci(self) -> int:
        return self.flow >> 4


def flow_of(vci: int, direction: int, version: int = VERSION) -> int:
    return version | direction << 3 | vci << 4


def _with_crc(checked: int) -> int:
    return checked | crc_hqx(checked.to_bytes(6, "little"), 0xFFFF) << _CHECKED_BITS


@lru_cache(maxsize=1 << 14)
def _protect(fields: int) -> int:
    """Bit 9i + j of the result is bit i of codeword j, so it starts with the fields themselves."""
    messages = [
        sum((fields >> CODEWORDS * i + j & 1) << i for i in range(bch.MESSAGE_BITS)) for j in range(CODEWORDS)
    ]
    return int.from_bytes(llr.pack(bch.CODEWORDS[messages].T.reshape(-1)), "little")


def _span(basis: list[int]) -> list[int]:
    sums = [0]
    for vector in basis:
        sums += [vector ^ partial for partial in sums]
    return sums


# The header is affine in the VCS, so three tables by nine of its bits each do all the encoding.
_BY_VCS_BIT = [_protect(_with_crc(1 << _FLOW_BITS + bit) ^ _with_crc(0)) for bit in range(VCS_BITS)]
VCS_FLIPS = b"".join(word.to_bytes(HEADER_BYTES, "little") for word in _BY_VCS_BIT)
_LOW, _MIDDLE, _HIGH = (_span(_BY_VCS_BIT[at : at + _PIECE_BITS]) for at in range(0, VCS_BITS, _PIECE_BITS))
_SPREAD = _span(
    [1 << CODEWORDS * i for i in range(bch.MESSAGE_BITS)]
)  # a message to its place among the fields


class HeaderEncoder:
    def __init__(self, flow: int) -> None:
        self._first = _protect(_with_crc(flow))

    def encode(self, sequence: int) -> bytes:
        """The header whose VCS is the low bits of `sequence`."""
        word = self._first ^ _LOW[sequence & 511] ^ _MIDDLE[sequence >> 9 & 511] ^ _HIGH[sequence >> 18 & 511]
        return word.to_bytes(HEADER_BYTES, "little")


def read_header(frame: bytes) -> Header | None:
    """From the first eight bytes of an undamaged frame; None if its CRC fails."""
    return _checked(int.from_bytes(frame[:8], "little") & (1 << _FIELD_BITS) - 1)


def _checked(fields: int) -> Header | None:
    if fields != _with_crc(fields & (1 << _CHECKED_BITS) - 1):
        return None
    return Header(fields & FLOW_MASK, fields >> _FLOW_BITS & VCS_MASK)


def decode_header(llrs: NDArray[Any]) -> Header | None:
    """Maximum-likelihood decoding of HEADER_BITS soft bits; None if the CRC then fails."""
    messages = bch.decode(llrs.reshape(bch.LENGTH, CODEWORDS).T).tolist()
    return _checked(sum(_SPREAD[message] << codeword for codeword, message in enumerate(messages)))
