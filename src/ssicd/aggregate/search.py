"""The last resort: flip some of the least reliable bits, as the VC frame's CRC directs."""

from collections.abc import Iterator

import numpy as np

from ssicd.fec import crc_search, llr
from ssicd.vc.frame import OVERHEAD, read_stamp

MAX_TIES = 40
"""Bits about which nothing is known, such as those in which two hard copies disagree. With more, the
search is not tried."""

MAX_CANDIDATES = 256
"""Frames that one search puts forward when all are equally likely; else at most LIKELY_CANDIDATES."""
LIKELY_CANDIDATES = 16

_TRUSTED = 16  # the LLR from which a bit is not flipped
_MAX_DOUBTS = 600  # with more bits below it, the errors are sure to be more than the CRC can find


def candidates(posterior: llr.Sums) -> Iterator[bytes]:
    """Frames whose CRC holds, likeliest first. That proves nothing: their tags must be checked."""
    frame = llr.decide(posterior)
    stated = OVERHEAD + read_stamp(frame).length
    # What follows a VC frame is no part of it; but the length may itself be wrong.
    for length in dict.fromkeys([min(stated, len(frame)), len(frame)]):
        sizes = abs(posterior[: 8 * length])
        doubtful = np.flatnonzero(sizes < _TRUSTED)
        if np.count_nonzero(sizes == 0) > MAX_TIES or np.count_nonzero(sizes < _TRUSTED // 4) > _MAX_DOUBTS:
            continue
        positions = doubtful[sizes[doubtful].argsort(kind="stable")[: crc_search.MAX_DOUBTFUL]]
        patterns, costs = crc_search.flips(frame[:length], positions, sizes[positions])
        count = max(LIKELY_CANDIDATES, min(int(np.count_nonzero(costs == costs[:1])), MAX_CANDIDATES))
        word, bits = int.from_bytes(frame[:length], "little"), [1 << place for place in positions.tolist()]
        for pattern in patterns[:count].tolist():
            flips = sum(bit for index, bit in enumerate(bits) if pattern >> index & 1)
            yield (word ^ flips).to_bytes(length, "little")
