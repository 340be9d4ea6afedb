"""Mends a frame by flipping those of its doubtful bits that its CRC-32 points to."""

from collections.abc import Iterator, Sequence
from zlib import crc32

from ssicd import native
from ssicd.fec.crc import RESIDUE

MAX_DOUBTFUL = native.MAX_DOUBTFUL
MAX_BITS = 1 << 17
"""A frame must be shorter than this."""


def mended(
    frame: bytes, positions: Sequence[int], costs: Sequence[int], most: int
) -> Iterator[tuple[int, bytes]]:
    """Up to `most` frames whose CRC holds, cheapest first, each behind the cost of its flips."""
    after = [8 * len(frame) - 1 - position for position in positions]
    for cost, pattern in native.cheapest_flips(crc32(frame) ^ RESIDUE, after, costs, most):
        candidate = bytearray(frame)
        while pattern:
            position = positions[index := pattern.bit_length() - 1]
            candidate[position >> 3] ^= 1 << (position & 7)
            pattern ^= 1 << index
        yield cost, bytes(candidate)
