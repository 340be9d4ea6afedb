"""Statistics of the time from when a packet is first missed until it is recovered."""

from bisect import bisect_left
from collections import deque
from itertools import accumulate
from math import ceil
from typing import Any

BUCKETS_MS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
RECENT = 1000
"""The percentiles are taken over this many of the latest packets."""


class Delays:
    """A histogram and percentiles of delays. One thread adds to it, and any may ask for its summary."""

    def __init__(self) -> None:
        self._counts = [0] * (len(BUCKETS_MS) + 1)
        self._sum_ms = 0.0
        self._recent: deque[float] = deque(maxlen=RECENT)

    def add(self, seconds: float) -> None:
        self._counts[bisect_left(BUCKETS_MS, milliseconds := 1000 * seconds)] += 1
        self._sum_ms += milliseconds
        self._recent.append(milliseconds)

    def summary(self) -> dict[str, Any]:
        """The status field `delay_ms`.

        Its histogram is cumulative, and covers all packets since the start.
        """
        recent, (*within, total) = sorted(self._recent), accumulate(list(self._counts))
        percentiles = {
            f"p{share}": round(recent[ceil(share * len(recent) / 100) - 1], 2) if recent else None
            for share in (50, 90, 99)
        }
        histogram = [
            {"up_to": bound, "count": count} for bound, count in zip(BUCKETS_MS, within, strict=True)
        ]
        return percentiles | {"count": total, "sum": round(self._sum_ms, 2), "histogram": histogram}
