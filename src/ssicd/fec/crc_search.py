"""Which of a frame's doubtful bits to flip so that its CRC-32 holds.

The CRC is linear, so elimination stands in for trying all 2^n patterns: of n doubtful bits, 32 follow
from the others.
"""

from functools import cache
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from ssicd.fec.crc import RESIDUE

MAX_BITS = 1 << 17
MAX_DOUBTFUL = 44
"""So there are about 4,096 patterns to weigh."""

_MAX_FREE = 14


@cache
def _syndromes() -> NDArray[np.uint32]:
    """What flipping a bit does to the CRC, by the number of bits after it."""
    values, register = [], 1
    for _ in range(MAX_BITS):
        register = register >> 1 ^ 0xEDB88320 * (register & 1)
        values.append(register)
    return np.array(values, np.uint32)


def flips(
    frame: bytes, positions: NDArray[np.intp], costs: NDArray[np.int16]
) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
    """The patterns that mend the CRC, cheapest first, and their costs. Bit i flips positions[i]."""
    basis: dict[int, tuple[int, int]] = {}  # by highest bit: a syndrome, and the pattern that gives it

    def reduce(syndrome: int, pattern: int) -> tuple[int, int]:
        while (step := basis.get(syndrome.bit_length())) is not None:
            syndrome, pattern = syndrome ^ step[0], pattern ^ step[1]
        return syndrome, pattern

    free = []
    for index, column in enumerate(_syndromes()[8 * len(frame) - 1 - positions].tolist()):
        syndrome, pattern = reduce(column, 1 << index)
        if syndrome:
            basis[syndrome.bit_length()] = syndrome, pattern
        else:
            free.append(pattern)
    unexplained, pattern = reduce(crc32(frame) ^ RESIDUE, 0)
    patterns = np.array([] if unexplained else [pattern], "<u8")
    for harmless in free[:_MAX_FREE]:
        patterns = np.concatenate([patterns, patterns ^ np.uint64(harmless)])
    flipped = np.unpackbits(patterns.view(np.uint8).reshape(-1, 8), axis=1, bitorder="little")
    totals = (flipped[:, : len(costs)].astype(np.float32) @ costs.astype(np.float32)).astype(np.int64)
    order = totals.argsort(kind="stable")
    return patterns[order], totals[order]
