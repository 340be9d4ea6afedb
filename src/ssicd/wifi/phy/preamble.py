"""Describes a frame's preamble to the native FrameModel, which trains on it and can make it again."""

from functools import lru_cache

import numpy as np

from ssicd import native
from ssicd.wifi.phy import ofdm, signal
from ssicd.wifi.phy.layout import data_layout
from ssicd.wifi.phy.ofdm import FFT, GUARD, SYMBOL, Samples
from ssicd.wifi.phy.plan import Plan
from ssicd.wifi.phy.transmitter import SHORT_SPECTRUM, long_spectrum, signal_spectrum


def can_model(plan: Plan) -> bool:
    """Whether `new_model` takes such a frame. A model has one channel, so it takes no space-time code."""
    return not (plan.signal.rate.stbc or plan.signal.extension_symbols)


def new_model(plan: Plan, frequency: float, symbols: int) -> native.FrameModel:
    """A model of a frame's first `symbols` data symbols. `frequency` is in radians a sample."""
    rate = plan.signal.rate
    rows, values = _rows(plan.header, ofdm.carriers_of(rate))
    return native.FrameModel(data_layout(rate, 0), symbols, rows, values, frequency)


@lru_cache(maxsize=256)
def _rows(
    header: tuple[int, int, int, bool], carriers: ofdm.Carriers
) -> tuple[list[tuple[int, int, int]], Samples]:
    """Where each row begins, where its period does, and whether it trains; and the values of all rows.

    The legacy part of an HT frame does not train, as a sender with several antennas shifts it differently.
    """
    is_legacy, long = carriers is ofdm.LEGACY, long_spectrum(ofdm.LEGACY)[0, 0]
    first_long = ofdm.LONG_TRAINING_START + 2 * GUARD
    rows = [
        (0, 2 * GUARD, False, SHORT_SPECTRUM[0, 0]),  # while the sender's amplifier settles
        (2 * GUARD + FFT, 2 * GUARD + FFT, is_legacy, SHORT_SPECTRUM[0, 0]),
        (ofdm.LONG_TRAINING_START, first_long, is_legacy, long),
        (first_long + FFT, first_long + FFT, is_legacy, long),
    ]
    symbols = [(is_legacy, signal_spectrum(header[1], signal.LEGACY_BITS)[0, 0])]
    if not is_legacy:
        symbols += [(False, one) for one in signal_spectrum(header[2], signal.HT_BITS, first=1, turn=1j)[0]]
        symbols += [(False, SHORT_SPECTRUM[0, 0]), (True, long_spectrum(ofdm.HT)[0, 0])]
    for index, (trains, spectrum) in enumerate(symbols):
        begin = ofdm.SIGNAL_START + index * SYMBOL
        rows.append((begin, begin + GUARD, trains, spectrum))
    values = np.array([spectrum[carriers.numbers] for *_, spectrum in rows]) * len(carriers.numbers) ** 0.5
    return [(begin, period, int(trains)) for begin, period, trains, _ in rows], values.astype(
        np.complex64
    ).ravel()
