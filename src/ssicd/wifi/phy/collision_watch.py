"""Cuts out of the stream the stretches in which frames may have collided."""

from dataclasses import dataclass, field
from math import inf

import numpy as np

from ssicd import native
from ssicd.wifi.phy.ofdm import Samples

MAX_SAMPLES = native.Scanner.MAX_HELD
"""The most samples in one collision: 6.5 ms. A longer one is cut into pieces of this length."""
MAX_CUTS = 8
"""The number of such cuts without a silence after which the noise is taken to have risen instead."""

CLEAN_SNR = 200
"""The SNR, 23 dB as a ratio, from which a frame is not suspected.

A signal that lies further below a frame cannot be recovered from under it.
"""

_EXCESS = 2.5  # a frame is suspect if the noise within it is this many times the noise before it
_QUIET = 2.0  # silence is a power under this many times the noise before the collision


@dataclass(slots=True)
class Collision:
    """A stretch of samples in which frames may have overlapped."""

    start: int
    end: int
    """The collision runs from `start` to `end`, which are sample positions in the stream."""
    position: int
    """The position of its start in the receiver's history."""
    passed_on: dict[int, float]
    """The SNR of each frame that the receiver has already read in it, by the frame's offset from `start`.

    The SNR is a ratio, and is infinite for a good frame.
    """
    samples: Samples | None
    """Its samples, or None if they are only in the history."""


@dataclass
class _Open:
    """A collision that has not ended yet. It ends when the power falls below `level`."""

    start: int
    level: float
    busy_until: int
    cuts: int = 0
    lone_until: int = 0
    """The end of its only frame if that is damaged, else 0. Whatever lies under it cannot be recovered."""
    passed_on: dict[int, float] = field(default_factory=dict)


class CollisionWatch:
    """Finds the collisions among the frames that a receiver reads.

    A frame that is much noisier than the silence before it opens a collision, and the next silence ends it.
    """

    def __init__(self, scanner: native.Scanner, copies_samples: bool) -> None:
        self._copies_samples = copies_samples
        self.open: _Open | None = None
        self._scanner = scanner
        self._since = self._shift = 0

    def resume(self, shift: int) -> None:
        """Go on after the receiver has padded the stream with zeros.

        `shift` is what must be added to the scanner's positions to give the stream's.
        """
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
        """The collisions that have ended by this position. All frames before it must have been noted."""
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
