"""The receiver's window on the stream of samples, cleaned of DC, tones and non-finite values."""

from collections import Counter

import numpy as np

from ssicd import native
from ssicd.wifi.ofdm import Samples

MAX_CHUNK = 1 << 15
"""Samples taken at a time: few enough to stay in the cache from cleaning to decoding."""

_BLOCK = native.Conditioner.BLOCK
_CAPACITY = 1 << 18  # the longest frame and two chunks, with room to spare
_SURVEY = 2048
_SURVEY_EVERY = 1 << 16
_SURVEY_WINDOW = np.hanning(_SURVEY).astype(np.float32)
_LINE_CONTRAST = 20  # a line's power over that of the bins around it
_AROUND = np.array([*range(-12, -3), *range(4, 13)])


class FrontEnd:
    """Positions count samples from the start of the stream, before which there is silence.

    The result does not depend on how the stream is cut into chunks.
    """

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._conditioner = native.Conditioner()
        self._buffer = np.zeros(_CAPACITY, np.complex64)
        self._waiting = self._buffer[:0].copy()
        self._next_survey = _SURVEY
        self._suspect: float | None = None
        self.start = -_SURVEY
        """The position of samples[0]."""
        self.end = 0

    @property
    def samples(self) -> Samples:
        return self._buffer[: self.end - self.start]

    @property
    def received(self) -> int:
        """Samples appended so far; up to a block more than `end`."""
        return self.end + len(self._waiting)

    def append(self, chunk: Samples, keep_from: int) -> None:
        """Add up to MAX_CHUNK samples. Those before the position `keep_from` may go."""
        if len(self._waiting):
            chunk = np.concatenate([self._waiting, chunk])
        whole = len(chunk) - len(chunk) % _BLOCK
        chunk, self._waiting = chunk[:whole], chunk[whole:].copy()
        keep_from = min(keep_from, self.end - _SURVEY)
        if keep_from - self.start > MAX_CHUNK:
            kept = self.samples[keep_from - self.start :]
            self._buffer[: len(kept)] = kept
            self.start = keep_from
        while len(chunk):
            count, at = min(len(chunk), self._next_survey - self.end), self.end - self.start
            if invalid := self._conditioner.clean(chunk[:count], self._buffer[at : at + count]):
                self._counts["invalid_samples"] += invalid
            chunk, self.end = chunk[count:], self.end + count
            if self.end == self._next_survey:
                self._survey()

    def _survey(self) -> None:
        """Look for a spectral line in what is left after cleaning: often at first, then now and then."""
        self._conditioner.drop_faded_tones()
        suspect, self._suspect = self._suspect, self._strongest_line()
        if self._suspect is None:
            self._next_survey += min(self._next_survey, _SURVEY_EVERY)
            return
        self._next_survey += _SURVEY
        if suspect is not None and abs(suspect - self._suspect) < 0.5:  # twice is no chance
            self._conditioner.add_tone(2 * np.pi * self._suspect / _SURVEY)
            self._counts["tones"] += 1
            self._suspect = None

    def _strongest_line(self) -> float | None:
        """In FFT bins."""
        size = np.abs(np.fft.fft(self.samples[-_SURVEY:] * _SURVEY_WINDOW)).astype(np.float64)
        peak = int(size[1:].argmax()) + 1
        around = size.take(peak + _AROUND, mode="wrap")
        if size[peak] ** 2 * len(around) <= _LINE_CONTRAST * (around @ around):
            return None
        below, at, above = size.take([peak - 1, peak, peak + 1], mode="wrap")
        return float(peak + 2 * (above - below) / (below + 2 * at + above))  # exact for a Hann window
