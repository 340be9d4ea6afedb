"""The 802.11 scrambler, x^7 + x^4 + 1.

A seed is the register before the first bit, x1 lowest, from 1 to 127. All seeds give the same
sequence of period 127, each from another place.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssicd.fec.llr import Bits

PERIOD = 127
MAX_BITS = 1 << 20
"""Twice the longest PSDU."""


def _period(seed: int) -> list[int]:
    bits = []
    for _ in range(PERIOD):
        bits.append((seed >> 6 ^ seed >> 3) & 1)
        seed = (seed << 1 | bits[-1]) & 0x7F
    return bits


PERIODS: Bits = np.array([_period(seed) for seed in range(PERIOD + 1)], np.uint8)
"""One period for each seed. Row 0 is the sequence of a transmitter that does not scramble."""

_HALF_SIGNS = (0.5 - PERIODS).astype(np.float32)
_BITS = np.tile(PERIODS[1], MAX_BITS // PERIOD + 10)
_BITS.flags.writeable = False
_BYTES = np.packbits(_BITS, bitorder="little")
_PLACE = {seed: _BITS[: 2 * PERIOD].tobytes().find(row.tobytes()) for seed, row in enumerate(PERIODS) if seed}


def sequence(seed: int, count: int, start: int = 0) -> Bits:
    """`count` bits of the seed's sequence, from bit `start` on. Not to be written to."""
    if not seed:
        return np.zeros(count, np.uint8)
    place = (_PLACE[seed] + start) % PERIOD
    return _BITS[place : place + count]


def scramble(data: bytes, seed: int) -> bytes:
    """Or descramble."""
    if not seed:
        return data
    place = _PLACE[seed] * 16 % PERIOD  # 16 bytes are one bit more than a period
    return (np.frombuffer(data, np.uint8) ^ _BYTES[place : place + len(data)]).tobytes()


def log_likelihoods(zeros: NDArray[Any], start: int = 0) -> NDArray[np.float32]:
    """The log-likelihood of each seed, up to a constant and in the unit of `zeros`.

    Those are the LLRs of scrambled zeros, from bit `start` on. Index 0 holds minus infinity.
    """
    if start + len(zeros) > PERIOD:
        zeros, start = np.bincount(np.arange(start, start + len(zeros)) % PERIOD, zeros, PERIOD), 0
    scores: NDArray[np.float32] = _HALF_SIGNS[:, start : start + len(zeros)] @ zeros.astype(np.float32)
    scores[0] = -np.inf
    return scores
