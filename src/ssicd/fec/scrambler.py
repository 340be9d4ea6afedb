"""The 802.11 scrambler, x^7 + x^4 + 1.

A seed is the register before the first bit, x1 lowest, from 1 to 127. All seeds give the same
sequence of period 127, each from another place.
"""

import numpy as np
from numpy.typing import NDArray

from ssicd import native
from ssicd.fec.llr import Bits, Llrs

PERIOD = 127
MAX_BITS = 1 << 21
"""The most bits that `sequence` can be asked for, which is more than the longest PSDU has."""


def _period(seed: int) -> list[int]:
    bits = []
    for _ in range(PERIOD):
        bits.append((seed >> 6 ^ seed >> 3) & 1)
        seed = (seed << 1 | bits[-1]) & 0x7F
    return bits


PERIODS: Bits = np.array([_period(seed) for seed in range(PERIOD + 1)], np.uint8)
"""One period for each seed. Row 0 is the sequence of a transmitter that does not scramble."""

_BITS = np.tile(PERIODS[1], MAX_BITS // PERIOD + 10)
_BITS.flags.writeable = False
_PLACE = {seed: _BITS[: 2 * PERIOD].tobytes().find(row.tobytes()) for seed, row in enumerate(PERIODS) if seed}
_SEED_AT = {place: seed for seed, place in _PLACE.items()}


def sequence(seed: int, count: int, start: int = 0) -> Bits:
    """`count` bits of the seed's sequence, from bit `start` on. The array must not be written to."""
    if not seed:
        return np.zeros(count, np.uint8)
    place = (_PLACE[seed] + start) % PERIOD
    return _BITS[place : place + count]


def seed_before(state: int, count: int) -> int:
    """The seed that leaves the register in this state after `count` bits."""
    return _SEED_AT[(_PLACE[state] - count) % PERIOD] if state else 0


def seed_scores(zeros: Llrs, start: int = 0) -> NDArray[np.int32]:
    """Twice the log-likelihood of each seed in LLR steps, up to a constant.

    `zeros` are the LLRs of scrambled zeros, from bit `start` on. Index 0 is for no scrambling.
    """
    return np.frombuffer(native.seed_scores(zeros, start), np.int32)
