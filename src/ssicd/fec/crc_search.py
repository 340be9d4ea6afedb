"""Corrects a frame by flipping those of its doubtful bits that make its CRC-32 hold."""

from collections.abc import Iterator, Sequence
from zlib import crc32

from ssicd import native
from ssicd.fec.crc import RESIDUE

MAX_DOUBTFUL = native.MAX_DOUBTFUL
"""The most bit positions that one search can consider."""
MAX_BITS = 1 << 17
"""A frame must have fewer bits than this."""


def corrections(
    frame: bytes, positions: Sequence[int], costs: Sequence[int], most: int
) -> Iterator[tuple[int, bytes]]:
    """Yield (cost, frame) for up to `most` corrected frames whose CRC holds, cheapest first.

    Only the bits at `positions` may be flipped, each at its price in `costs`.
    """
    after = [8 * len(frame) - 1 - position for position in positions]
    for cost, pattern in native.cheapest_flips(crc32(frame) ^ RESIDUE, after, costs, most):
        candidate = bytearray(frame)
        while pattern:
            position = positions[index := pattern.bit_length() - 1]
            candidate[position >> 3] ^= 1 << (position & 7)
            pattern ^= 1 << index
        yield cost, bytes(candidate)
