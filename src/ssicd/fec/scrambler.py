"""The 802.11 scrambler, x^7 + x^4 + 1.

A seed is the register before the first bit, x1 lowest, from 1 to 127. All seeds give the same
sequence of period 127, each from another place.
"""

import numpy as np
from numpy.typing import NDArray

from ssicd.fec.llr import Bits

PERIOD = 127
SEEDS = range(1, PERIOD + 1)


def _period(seed: int) -> list[int]:
    bits = []
    for _ in range(PERIOD):
        bits.append((seed >> 6 ^ seed >> 3) & 1)
        seed = (seed << 1 | bits[-1]) & 0x7F
    return bits


PERIODS: Bits = np.array([_period(seed) for seed in range(PERIOD + 1)], np.uint8)
"""One period for each seed. Row 0 is the sequence of a transmitter that does not scramble."""


def sequence(seed: int, count: int, start: int = 0) -> Bits:
    """`count` bits of the seed's sequence, from bit `start` on."""
    start %= PERIOD
    return np.tile(PERIODS[seed], (start + count) // PERIOD + 1)[start : start + count]


def scramble(data: bytes, seed: int, start: int = 0) -> bytes:
    """Or descramble. `start` is the place of the data's first bit in the sequence."""
    period = np.packbits(sequence(seed, 8 * PERIOD, start), bitorder="little")
    return (np.frombuffer(data, np.uint8) ^ np.tile(period, len(data) // PERIOD + 1)[: len(data)]).tobytes()


def log_likelihoods(zeros: NDArray[np.floating], start: int = 0) -> NDArray[np.float32]:
    """The log-likelihood of each seed, up to a constant, from LLRs (in nats) of scrambled zeros.

    Index 0 is no seed, and holds minus infinity.
    """
    folded = np.bincount((np.arange(len(zeros)) + start) % PERIOD, zeros, PERIOD).astype(np.float32)
    scores: NDArray[np.float32] = _HALF_SIGNS @ folded
    scores[0] = -np.inf
    return scores


_HALF_SIGNS = (0.5 - PERIODS).astype(np.float32)
