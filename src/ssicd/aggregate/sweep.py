"""Runs the matched filter for preambles over a stretch of a radio's history, on its first antenna."""

from collections.abc import Generator
from enum import Enum, auto
from typing import NamedTuple

from ssicd import native
from ssicd.aggregate.scheduler import BREAK
from ssicd.wifi.interference.cancellation import LOOK_BACK, MARGIN, subtract_frames
from ssicd.wifi.phy import ofdm
from ssicd.wifi.phy.history import History
from ssicd.wifi.phy.layout import header_layout
from ssicd.wifi.phy.ofdm import Samples

LEAD = 16
"""The samples before a preamble that a demodulator may look at."""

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


class Sweep(NamedTuple):
    """What the matched filter has found among the preambles that begin from position `first` to `last`."""

    depth: Depth
    duration: int
    """The least samples that a frame was taken to last."""
    first: int
    last: int
    origin: int
    samples: Samples
    """From `origin` on, with whatever the depth subtracts."""
    preambles: list[tuple[int, float, float]]
    """Position, frequency and score, best first."""

    def covers(self, first: int, last: int, depth: Depth, duration: int) -> bool:
        return self.depth is depth and self.duration <= duration and self.first <= first <= last <= self.last


def sweep(
    history: History, first: int, last: int, depth: Depth, duration: int
) -> Generator[float, None, Sweep]:
    """Find the preambles from position `first` to `last`, of frames of at least `duration` samples."""
    before = {Depth.GLANCE: LEAD, Depth.FULL: MARGIN, Depth.DIG: LOOK_BACK}[depth]
    origin, samples = history.excerpt(first - before, last + _PROBE_SAMPLES)
    begin, end = max(first - origin, LEAD), min(last - origin, len(samples))
    if end <= begin:  # the stretch has been overwritten, or is yet to come
        return Sweep(depth, 0, first, first, origin, samples, [])
    if depth is Depth.GLANCE:
        stretches = [
            (max(start, begin), end if stop == len(samples) else min(stop - duration, end))
            for start, stop in native.loud_stretches(samples, _LOUD_SHARE)
        ]
    else:
        stretches, duration = [(begin, end)], 0
        native.cancel_dsss(samples)
        if depth is Depth.DIG:
            yield from (BREAK for _ in subtract_frames(samples, begin, end))
        yield BREAK
    preambles = [
        (origin + start + at, frequency, score)
        for start, stop in stretches
        if start < stop
        for at, frequency, score in native.search_preambles(
            samples[start : stop + _PREAMBLE], header_layout(), 0
        )
        if 0 <= start + at - LEAD < len(samples) - ofdm.LONGEST_HEADER - LEAD
    ]
    preambles.sort(key=lambda one: -one[2])
    return Sweep(
        depth, duration, first, min(last, origin + len(samples) - _PROBE_SAMPLES), origin, samples, preambles
    )
