"""Tells the native demodulator where things are in each kind of field, and what to expect of channels."""

from functools import cache
from math import erf, exp, inf, pi, sqrt

import numpy as np
from numpy.typing import NDArray

from ssicd import native
from ssicd.wifi.phy import ofdm
from ssicd.wifi.phy.ofdm import FFT, GUARD, SYMBOL
from ssicd.wifi.phy.rates import RATES, Rate

DELAY_SPREADS = (0.05, 0.15, 0.3, 0.6, 1, 1.6, 2.5, 4, 8)
"""RMS delay spreads, in samples of 50 ns. The smoother of the channel estimate picks one for each frame."""

_LONG_SYMBOLS = (ofdm.LONG_TRAINING_START + 2 * GUARD, ofdm.LONG_TRAINING_START + 2 * GUARD + FFT)


@cache
def _carriers(carriers: ofdm.Carriers) -> native.Carriers:
    """The subcarriers, with the delay profiles by which a channel estimate is smoothed across them.

    The profiles are two-sided exponentials, expressed in the eigenvectors of a middling one. Those run from
    flat to rough, so they nearly diagonalise the other profiles too. The last profile, for a beamformed
    frame, assumes nothing.
    """
    numbers = np.array(carriers.numbers)
    apart = 2 * np.pi * np.subtract.outer(numbers, numbers) / FFT
    covariances = {spread: 1 / (1 + (spread * apart) ** 2 / 2) for spread in DELAY_SPREADS}
    basis = np.linalg.eigh(covariances[1])[1]
    profiles = [np.sum(basis * (covariance @ basis), axis=0).clip(0) for covariance in covariances.values()]
    return native.Carriers(
        carriers.numbers,
        carriers.training,
        basis.tolist(),
        [*(profile.tolist() for profile in profiles), [1.0] * len(numbers)],
    )


def _mean_squared_miss(levels: int, sigma: float) -> float:
    """The mean squared distance to the nearest point, for points at odd integers and Gaussian noise."""

    def integral(edge: float, centre: float) -> float:
        """The integral of (x - centre)^2 times the noise's density, up to `edge`."""
        z = edge / sigma
        tail = 0 if abs(edge) == inf else sigma * (edge - 2 * centre) * exp(-z * z / 2) / sqrt(2 * pi)
        return (sigma**2 + centre**2) * (1 + erf(z / sqrt(2))) / 2 - tail

    points = range(1 - levels, levels, 2)
    total = 0.0
    for sent in points[levels // 2 :]:  # the other half mirrors it
        for nearest in points:
            low = -inf if nearest == points[0] else nearest - 1 - sent
            high = inf if nearest == points[-1] else nearest + 1 - sent
            total += integral(high, nearest - sent) - integral(low, nearest - sent)
    return 2 * total / levels


@cache
def _error_share(bits: int) -> list[float]:
    """A table of how much the distance to the nearest point understates the noise, by noise level.

    See NoiseScale in native/phy/noise.hpp.
    """
    levels = 1 << max(bits // 2, 1)
    spacing = float(np.abs(ofdm.constellation(bits).real).min())
    shares = []
    for index in range(native.ERROR_SHARE_SIZE):
        sigma = sqrt(2 ** ((index - native.ERROR_SHARE_CENTRE) / 2) / 2) / spacing
        share = _mean_squared_miss(levels, sigma) / sigma**2
        shares.append((share + 1) / 2 if bits == 1 else share)  # BPSK's other axis is plain noise
    return shares


def _layout(rate: Rate, start: int, pilots: NDArray[np.float32], either_axis: bool) -> native.Layout:
    carriers = ofdm.carriers_of(rate)
    if rate.mcs is None:
        training, signs = list(_LONG_SYMBOLS), [[1, 1]]
    else:
        signs = ofdm.HT_TRAINING_SIGNS[1 + rate.stbc]
        training = [ofdm.HT_TRAINING_START + GUARD + SYMBOL * index for index in range(len(signs))]
    return native.Layout(
        carriers=_carriers(carriers),
        pilots=[carriers.numbers.index(k) for k in ofdm.PILOTS],
        data=[carriers.numbers.index(k) for k in carriers.data],
        noise_symbols=_LONG_SYMBOLS,
        training_symbols=training,
        training_weights=[[sign / len(row) for sign in row] for row in signs],
        first_symbol=start + rate.guard,
        guard=rate.guard,
        pilot_values=pilots.transpose(0, 2, 1).tolist(),
        bits=rate.bits,
        either_axis=either_axis,
        order=ofdm.bit_order(rate).tolist(),
        error_share=_error_share(rate.bits),
    )


@cache
def header_layout() -> native.Layout:
    """The layout of L-SIG and of the next two symbols, whose modulation tells the frame's format."""
    return _layout(RATES["6"], ofdm.SIGNAL_START, ofdm.legacy_pilots(0, native.MAX_SYMBOLS), True)


@cache
def data_layout(rate: Rate, extension_symbols: int) -> native.Layout:
    start = ofdm.data_start(rate, extension_symbols)
    return _layout(rate, start, ofdm.data_pilots(rate, native.MAX_SYMBOLS), False)


def prepare_layouts() -> None:
    """Fill the caches now. A layout takes a millisecond or more, and in real time no frame should wait."""
    header_layout()
    for rate in RATES.values():
        data_layout(rate, 0)
