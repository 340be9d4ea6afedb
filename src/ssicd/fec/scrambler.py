"""The 802.11 scrambler, x^7 + x^4 + 1.

A seed is the register before the first bit, x1 lowest, from 1 to 127. All seeds give the same
sequence of period 127, each from another place.
"""

import numpy as np
from numpy.typing import NDArray

from ssicd.fec.llr import Bits

PERIOD = 127
SEEDS = range(1, PERIOD + 1)
MAX_BYTES = 1 << 17


def _period(seed: int) -> list[int]:
    bits = []
    for _ in range(PERIOD):
        bits.append((seed >> 6 ^ seed >> 3) & 1)
        seed = (seed << 1 | bits[-1]) & 0x7F
    return bits


PERIODS: Bits = np.array([_period(seed) for seed in range(PERIOD + 1)], np.uint8)
"""One period for each seed. Row 0 is the sequence of a transmitter that does not scramble."""

_BYTES = np.resize(np.packbits(np.tile(PERIODS[1], 8), bitorder="little"), PERIOD + MAX_BYTES)
_BYTE_OFFSET = {int(_BYTES[offset]) & 0x7F: offset for offset in range(PERIOD)}
_FIRST_BITS = [int(first) for first in np.packbits(PERIODS[:, :7], axis=1, bitorder="little")[:, 0]]


def sequence(seed: int, count: int, start: int = 0) -> Bits:
    """`count` bits of the seed's sequence, from bit `start` on."""
    start %= PERIOD
    return np.tile(PERIODS[seed], (start + count) // PERIOD + 1)[start : start + count]


def seed_of(first_bits: int) -> int:
    """The seed whose sequence starts with the low seven bits of `first_bits`."""
    return _FIRST_BITS.index(first_bits & 0x7F)


def descramble(data: bytes, seed: int | None = None) -> bytes:
    """Without a seed, the first seven bits are taken to be scrambled zeros, as in any receiver."""
    first_bits = data[0] & 0x7F if seed is None else _FIRST_BITS[seed]
    if not first_bits:
        return data
    offset = _BYTE_OFFSET[first_bits]
    return (np.frombuffer(data, np.uint8) ^ _BYTES[offset : offset + len(data)]).tobytes()


def log_likelihoods(zeros: NDArray[np.floating], start: int = 0) -> NDArray[np.float32]:
    """The log-likelihood of each seed, up to a constant, from LLRs (in nats) of scrambled zeros.

    Index 0 is no seed, and holds minus infinity.
    """
    folded = np.bincount((np.arange(len(zeros)) + start) % PERIOD, zeros, PERIOD).astype(np.float32)
    scores: NDArray[np.float32] = _HALF_SIGNS @ folded
    scores[0] = -np.inf
    return scores


_HALF_SIGNS = (0.5 - PERIODS).astype(np.float32)
