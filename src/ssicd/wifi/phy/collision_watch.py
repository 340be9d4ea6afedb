"""Cuts out of the stream the stretches in which frames may have collided."""

from dataclasses import dataclass, field
from math import inf

import numpy as np

from ssicd import native
from ssicd.wifi.phy.ofdm import Samples

MAX_SAMPLES = native.Scanner.MAX_HELD
"""Of one collision: 6.5 ms. A longer pile-up is cut there."""
MAX_CUTS = 8
"""After so many without a silence, it is the noise that has risen."""

CLEAN_SNR = 200
"""23 dB. What lies further below a frame cannot be dug out from under it."""

_EXCESS = 2.5  # of the noise within a frame over the noise before it
_QUIET = 2.0  # times the noise before


@dataclass(slots=True)
class Collision:
    start: int
    end: int
    """In the stream."""
    position: int
    """Of its start in the receiver's history."""
    passed_on: dict[int, float]
    """The SNR of each frame that the receiver has read, by its offset; infinite if it was good."""
    samples: Samples | None
    """None if they are in the history alone."""


@dataclass
class _Open:
    start: int
    level: float
    busy_until: int
    cuts: int = 0
    lone_until: int = 0
    """The end of its only frame, if that is damaged. Whatever is under it cannot be got at."""
    passed_on: dict[int, float] = field(default_factory=dict)


class CollisionWatch:
    """A frame that is much noisier than the silence before it opens a collision, and silence ends that."""

    def __init__(self, scanner: native.Scanner, copies_samples: bool) -> None:
        self._copies_samples = copies_samples
        self.open: _Open | None = None
        self._scanner = scanner
        self._since = self._shift = 0

    def resume(self, shift: int) -> None:
        """After padding. `shift` leads from the scanner's positions to the stream's."""
        self._since, self._shift = self._scanner.received(), shift

    def note(self, start: int, end: int, snr: float, good: bool) -> list[Collision]:
        """Take note of the frame or bad header that was just read, and return the collisions before it.

        It need be called only while a collision is open, or for a frame whose SNR is under CLEAN_SNR.
        """
        ended = self.look_until(start)
        if self.open is None and snr < CLEAN_SNR:
            quiet_at, noise, power = self._scanner.surroundings(self._since)
            if power > _EXCESS * noise * (1 + snr) and power > 2 * _QUIET * noise:
                self.open = _Open(quiet_at, max(_QUIET * noise, power * 1e-4), start)
                self._scanner.hold_from(quiet_at)
        if self.open:
            self.open.passed_on[start - self.open.start] = inf if good else snr
            self.open.lone_until = end if len(self.open.passed_on) == 1 and not good else 0
        return ended

    def look_until(self, position: int) -> list[Collision]:
        """The collisions that have ended by this position. Every frame that starts before it was noted."""
        ended = []
        while one := self.open:
            limit = one.start + MAX_SAMPLES
            end, quiet = self._scanner.busy_until(one.busy_until, min(position, limit), one.level)
            one.busy_until = end
            if not quiet and position < limit:
                break
            if end > one.lone_until + native.Scanner.QUIET_SAMPLES:
                ended.append(self._cut_out(one, end + native.Scanner.QUIET_SAMPLES * quiet))
            goes_on = not quiet and one.cuts < MAX_CUTS
            self.open = _Open(end, one.level, end, one.cuts + 1) if goes_on else None
            self._scanner.hold_from(end if goes_on else None)
        return ended

    def _cut_out(self, one: _Open, end: int) -> Collision:
        samples = None
        if self._copies_samples:
            samples = np.frombuffer(self._scanner.excerpt(one.start, end), np.complex64)
        return Collision(one.start + self._shift, end + self._shift, one.start, one.passed_on, samples)
