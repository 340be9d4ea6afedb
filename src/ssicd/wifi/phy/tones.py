"""Finds steady tones in the stream, for the native conditioner to cancel."""

import numpy as np

from ssicd import native

_SIZE = native.Listener.HISTORY
_LONGEST_PAUSE = 1 << 20  # samples between surveys: 52 ms
_WINDOW = np.hanning(_SIZE).astype(np.float32)
_CONTRAST = 20  # a line's power over that of the bins around it
_AROUND = np.array([*range(-12, -3), *range(4, 13)])


class ToneSurvey:
    """Looks for a spectral line in the cleaned samples: often at first, and then now and then."""

    def __init__(self, listener: native.Listener) -> None:
        self._listener = listener
        self._suspect: float | None = None
        self.due = _SIZE
        """The position in the stream at which to call `run`."""

    def run(self) -> bool:
        """Look once, and return whether a new tone is now being cancelled. A line must be seen twice."""
        self._listener.drop_faded_tones()
        before, self._suspect = self._suspect, self._strongest_line()
        if self._suspect is None:
            self.due += min(self.due, _LONGEST_PAUSE)
        elif before is None:
            self.due += _SIZE  # once may be chance
        else:
            self.due += min(self.due, 16 * _SIZE)
            line, self._suspect = self._suspect, None
            if abs(line - before) < 0.5:
                self._listener.add_tone(2 * np.pi * line / _SIZE)
                return True
        return False

    def _strongest_line(self) -> float | None:
        """The frequency of the strongest line in FFT bins, or None if none stands out."""
        size = np.abs(np.fft.fft(np.frombuffer(self._listener.recent(), np.complex64) * _WINDOW))
        peak = int(size[1:].argmax()) + 1
        around = size.take(peak + _AROUND, mode="wrap").astype(np.float64)
        below, at, above = size.take([peak - 1, peak, peak + 1], mode="wrap").astype(np.float64)
        if at**2 * len(around) <= _CONTRAST * (around @ around):
            return None
        return float(peak + 2 * (above - below) / (below + 2 * at + above))  # exact for a Hann window
