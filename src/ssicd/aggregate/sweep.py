"""Runs the matched filter for preambles over a stretch of a radio's history."""

from collections.abc import Generator
from enum import Enum, auto
from itertools import pairwise
from math import ceil
from typing import NamedTuple

from ssicd import native
from ssicd.aggregate.scheduler import BREAK
from ssicd.wifi.interference.layers import LOOK_BACK, MARGIN, subtract_frames
from ssicd.wifi.phy import ofdm
from ssicd.wifi.phy.history import History
from ssicd.wifi.phy.layout import header_layout
from ssicd.wifi.phy.ofdm import Samples
from ssicd.wifi.phy.preamble import SAME_PREAMBLE

LEAD = 16
"""The samples before a preamble that a demodulator may look at."""

_SLICE = 0.002  # seconds
_PROBE_SAMPLES = 5600  # after a preamble, which hold the known bits at the lowest rate
_PREAMBLE = ofdm.SIGNAL_START + ofdm.SYMBOL
_LOUD_SHARE = 0.01


class Depth(Enum):
    """How hard a sweep looks."""

    GLANCE = auto()
    """Only where the air stays within 20 dB of its loudest for as long as the frame lasts."""
    FULL = auto()
    """Everywhere, with 802.11b subtracted."""
    DIG = auto()
    """Also under the frames that can be decoded, at about a millisecond for each."""


class Preamble(NamedTuple):
    score: float
    position: int
    frequency: float
    antenna: int
    """The one that shows it best."""


class Sweep(NamedTuple):
    """What the matched filter has found among the preambles that begin from position `first` to `last`."""

    depth: Depth
    duration: int
    """The least samples that a frame was taken to last."""
    first: int
    last: int
    origin: int
    samples: Samples
    """As [antenna, sample] from `origin` on, with whatever the depth subtracts."""
    preambles: list[Preamble]
    """Best first."""

    def covers(self, first: int, last: int, depth: Depth, duration: int) -> bool:
        return self.depth is depth and self.duration <= duration and self.first <= first <= last <= self.last


def slices(since: float, until: float) -> list[tuple[float, float]]:
    """A stretch of time in equal pieces that each take about one step to search."""
    count = max(ceil((until - since) / _SLICE), 1)
    return list(pairwise(since + (until - since) * index / count for index in range(count + 1)))


def sweep(
    history: History, first: int, last: int, depth: Depth, duration: int
) -> Generator[float, None, Sweep]:
    """Find the preambles from position `first` to `last`, of frames of at least `duration` samples."""
    before = {Depth.GLANCE: LEAD, Depth.FULL: MARGIN, Depth.DIG: LOOK_BACK}[depth]
    origin, samples = history.excerpt(first - before, last + _PROBE_SAMPLES)
    length = samples.shape[1]
    begin, end = max(first - origin, LEAD), min(last - origin, length)
    if end <= begin:  # the stretch has been overwritten, or is yet to come
        return Sweep(depth, 0, first, first, origin, samples, [])
    duration, found = duration if depth is Depth.GLANCE else 0, []
    for antenna, row in enumerate(samples):
        stretches = yield from _prepare(row, begin, end, depth, duration)
        found += [
            Preamble(score, origin + start + at, frequency, antenna)
            for start, stop in stretches
            if start < stop
            for at, frequency, score in native.search_preambles(
                row[start : stop + _PREAMBLE], header_layout(), 0
            )
            if 0 <= start + at - LEAD < length - ofdm.LONGEST_HEADER - LEAD
        ]
    preambles: list[Preamble] = []
    for one in sorted(found, key=lambda one: -one.score):
        rivals = (other for other in preambles if other.antenna != one.antenna)
        if len(samples) == 1 or all(abs(one.position - other.position) > SAME_PREAMBLE for other in rivals):
            preambles.append(one)
    return Sweep(
        depth, duration, first, min(last, origin + length - _PROBE_SAMPLES), origin, samples, preambles
    )


def _prepare(
    samples: Samples, begin: int, end: int, depth: Depth, duration: int
) -> Generator[float, None, list[tuple[int, int]]]:
    """Subtract from one antenna's samples what the depth calls for, and return the stretches to search."""
    if depth is Depth.GLANCE:
        return [
            (max(start, begin), end if stop == len(samples) else min(stop - duration, end))
            for start, stop in native.loud_stretches(samples, _LOUD_SHARE)
        ]
    native.cancel_dsss(samples)
    if depth is Depth.DIG:
        yield from (BREAK for _ in subtract_frames(samples, begin, end))
    yield BREAK
    return [(begin, end)]
