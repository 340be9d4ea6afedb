"""A frame as it was received, made again from what is known of it."""

from math import tau

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ssicd.wifi.ofdm import SYMBOL, Samples

EARLY_TAPS, LATE_TAPS = 8, 12
"""Of the channel and the radios' filters, around the frame's start."""

_TAPS = EARLY_TAPS + 1 + LATE_TAPS
_STRIDE = 16
_PREAMBLE_BLOCKS = 4
_FITTED_BLOCKS = 20  # beyond the preamble: the most telling ones
_MOST_DRIFT = 0.6  # radians a block by which one fit may move the carrier
_NEAR, _FAR = np.hanning(9), np.hanning(65)  # blocks over which the phase is smoothed
_ENOUGH = 200  # the inverse variance of a phase for which near blocks suffice


def _as_matrix(taps: Samples) -> Samples:
    """Filters _STRIDE samples at a time, which is several times faster than numpy's convolution."""
    return np.ascontiguousarray(sliding_window_view(np.pad(taps, _STRIDE - 1), _STRIDE)[:, ::-1])


class Imager:
    """Follows one frame's channel, carrier offset and phase. A block is as long as a symbol."""

    def __init__(self, frequency: float) -> None:
        self.frequency = frequency
        """Radians a sample."""
        self._filters: list[Samples] = []
        self._wander = np.zeros(0)  # of the phase, by block, beside what the frequency explains

    def fit(self, sent: Samples, heard: Samples, noise: NDArray[np.float32], anew: bool) -> Samples:
        """What `sent`, [antenna, sample], accounts for in `heard`, which has whole blocks and starts with it.

        `noise` is the power of all that is unexplained in each block. The channel is kept unless `anew`.
        """
        blocks = len(noise)
        padded = np.zeros((len(sent), len(heard) + _TAPS - 1), np.complex64)
        padded[:, LATE_TAPS : LATE_TAPS + min(sent.shape[1], len(heard))] = sent[:, : len(heard)]
        tracked = min(len(self._wander), blocks)
        self._wander = np.pad(self._wander[:blocks], (0, blocks - tracked), "edge" if tracked else "constant")
        still = heard * self._carrier().conj()
        if anew or len(self._filters) != len(sent):
            self._filters = [
                _as_matrix(taps) for taps in self._taps(padded, still, noise, max(tracked, _PREAMBLE_BLOCKS))
            ]
        image = sum(
            np.ascontiguousarray(sliding_window_view(row, _STRIDE + _TAPS - 1)[::_STRIDE]) @ matrix
            for row, matrix in zip(padded, self._filters, strict=True)
        )
        self._track(
            np.einsum("ij,ij->i", still.reshape(blocks, -1), np.conj(image).reshape(blocks, -1)) / noise
        )
        received: Samples = np.ravel(image) * self._carrier()
        return received

    def _carrier(self) -> Samples:
        by_block = np.exp(1j * (self._wander + self.frequency * SYMBOL * np.arange(len(self._wander))))
        within = np.exp(1j * self.frequency * (np.arange(SYMBOL) - SYMBOL / 2))
        return np.outer(by_block.astype(np.complex64), within.astype(np.complex64)).reshape(-1)

    def _taps(self, padded: Samples, still: Samples, noise: NDArray[np.float32], tracked: int) -> Samples:
        """Weighted least squares over the blocks whose phase is known. [antenna, tap], latest first."""
        known = abs(padded[0, LATE_TAPS:][: len(still)].reshape(len(noise), -1)[:tracked]) ** 2
        worth = known.sum(axis=1) / noise[:tracked]
        worth[:_PREAMBLE_BLOCKS] = np.inf
        chosen = np.argsort(-worth)[: _PREAMBLE_BLOCKS + _FITTED_BLOCKS]
        rows = (SYMBOL * chosen[:, None] + np.arange(SYMBOL)).reshape(-1)
        weights = np.repeat(noise[chosen] ** -0.5, SYMBOL)
        design = np.hstack([sliding_window_view(row, _TAPS)[rows] for row in padded]) * weights[:, None]
        adjoint = design.conj().T
        normal, matched = (adjoint @ design).astype(np.complex128), adjoint @ (still[rows] * weights)
        # Most taps are nearly 0. A first solution says which, and a second holds those down.
        power = np.full(len(matched), float(np.mean(abs(still[: _PREAMBLE_BLOCKS * SYMBOL]) ** 2)) + 1e-12)
        for _ in range(2):
            taps = np.linalg.solve(normal + np.diag(1 / power), matched)
            power = abs(taps) ** 2 + 1e-4 * power.max()
        by_antenna: Samples = taps.astype(np.complex64).reshape(len(padded), _TAPS)
        return by_antenna

    def _track(self, fits: NDArray[np.complex64]) -> None:
        """`fits`: for each block, the turn that is left, weighted by how sure it is."""
        size, steps = 8 << len(fits).bit_length(), np.arange(len(fits))
        fits = fits * np.exp(1j * self._wander)
        drifts = np.fft.fftfreq(size, 1 / tau)
        drift = float(drifts[(abs(np.fft.fft(fits, size)) * (abs(drifts) < _MOST_DRIFT)).argmax()])
        fits = fits * np.exp(-1j * drift * steps)
        near, far = (np.convolve(fits, window)[len(window) // 2 :][: len(fits)] for window in (_NEAR, _FAR))
        self._wander = np.angle(near + far * np.minimum(_ENOUGH / (abs(far) + 1e-12), 1))
        self.frequency += drift / SYMBOL
