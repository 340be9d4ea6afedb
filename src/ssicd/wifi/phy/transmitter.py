"""From a PSDU to the samples of a legacy or HT mixed-format frame."""

from collections.abc import Sequence
from functools import cache, lru_cache
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssicd.fec import convolutional, llr
from ssicd.fec.llr import Bits
from ssicd.wifi.phy import ofdm, signal
from ssicd.wifi.phy.coding import coding_for
from ssicd.wifi.phy.ofdm import FFT, GUARD, SYMBOL, Samples
from ssicd.wifi.phy.rates import RATES, Rate
from ssicd.wifi.phy.signal import Signal

BASE_RATE = RATES["6"]
_LEGACY_SHIFT, _HT_SHIFT = -4, -8  # the second antenna's cyclic shift, in samples


def transmit(psdu: bytes, rate: Rate, seed: int, aggregated: bool = False) -> Samples:
    """The frame as one receive antenna hears it over a perfect channel, at about unit power."""
    samples: Samples = transmit_antennas(psdu, Signal(rate, len(psdu), aggregated), seed).sum(axis=0)
    return samples


def transmit_antennas(psdu: bytes, header: Signal, seed: int) -> Samples:
    """The frame's samples as [antenna, sample], for two antennas with STBC and else for one.

    Raises ValueError if the PSDU is empty or too long.
    """
    rate, length = header.rate, len(psdu)
    coding = coding_for(rate, length)
    points = map_bits(interleave(coding.encode(coding.scramble(psdu, seed)), rate), rate)
    return waveform(points, header, signal_fields(header))


def signal_fields(header: Signal) -> tuple[int, int]:
    """The bits of L-SIG, and of HT-SIG or else 0. Raises ValueError if the frame is too long."""
    rate, length = header.rate, header.length
    if rate.mcs is None:
        if not 0 < length <= signal.MAX_LEGACY_LENGTH:
            raise ValueError(f"a legacy frame holds 1 to {signal.MAX_LEGACY_LENGTH} bytes, not {length}")
        return signal.legacy_field(rate, length), 0
    # L-SIG tells legacy stations for how long to keep quiet.
    duration = ofdm.data_start(rate, header.extension_symbols) + coding_for(rate, length).symbols * (
        FFT + rate.guard
    )
    spoofed = 3 * ceil((duration - ofdm.LEGACY_DATA_START) / SYMBOL) - 3
    if not length or spoofed > signal.MAX_LEGACY_LENGTH:
        raise ValueError(f"{length} bytes do not fit a frame at {rate.name}")
    return signal.legacy_field(BASE_RATE, spoofed), signal.ht_field(header)


def waveform(points: Samples, header: Signal, fields: tuple[int, int], clock_offset: float = 0) -> Samples:
    """A frame's samples as [antenna, sample], from its constellation points as [symbol, data subcarrier].

    `fields` are the bits of L-SIG and HT-SIG. With a clock offset the symbols come ever earlier, each by a
    cyclic shift within its own place.
    """
    rate = header.rate
    streams = np.stack([points, _alamouti(points)]) if rate.stbc else points[None]
    data = spectrum(ofdm.carriers_of(rate), streams, ofdm.data_pilots(rate, len(points)))
    if abs(clock_offset) * len(points) * SYMBOL > 0.01:
        early = clock_offset * (FFT + rate.guard) * np.arange(len(points))
        data *= np.exp(np.outer(early, 2j * np.pi * np.fft.fftfreq(FFT)).astype(np.complex64))
    data_symbols = _symbols(_shift(data, len(streams), _HT_SHIFT), rate.guard)
    return _join([*(field.copy() for field in _preamble(header, *fields)), data_symbols])


@cache
def training() -> Samples:
    """The legacy short and long training fields, with which every frame starts, as [antenna, sample]."""
    return _join(_legacy_preamble(0, 1)[:2])


@lru_cache(maxsize=64)
def _preamble(header: Signal, legacy: int, ht: int) -> list[Samples]:
    antennas = 1 + header.rate.stbc
    if header.rate.mcs is None:
        return _legacy_preamble(legacy, 1)
    signs = np.array(ofdm.HT_TRAINING_SIGNS[antennas])[:, :, None]
    return [
        *_legacy_preamble(legacy, antennas),
        _symbols(
            _shift(signal_spectrum(ht, signal.HT_BITS, first=1, turn=1j), antennas, _LEGACY_SHIFT), GUARD
        ),
        _symbols(_shift(SHORT_SPECTRUM, antennas, _HT_SHIFT), GUARD),
        _symbols(_shift(signs * long_spectrum(ofdm.HT), antennas, _HT_SHIFT), GUARD),
        _symbols(np.zeros((antennas, header.extension_symbols, FFT)), GUARD),
    ]


def interleave(coded: Bits, rate: Rate) -> Bits:
    """Puncture and interleave coded bits, giving [symbol, bit on the air]."""
    return coded.reshape(-1, len(ofdm.bit_order(rate)))[:, ofdm.air_order(rate)]


def map_bits(bits: Bits, rate: Rate) -> Samples:
    """Map interleaved bits to constellation points, giving [symbol, data subcarrier]."""
    groups = bits.reshape(len(bits), -1, rate.bits)
    labels = sum(groups[:, :, bit] << bit for bit in range(rate.bits))
    points: Samples = ofdm.constellation(rate.bits)[labels]
    return points


def spectrum(carriers: ofdm.Carriers, points: NDArray[Any], pilots: NDArray[Any]) -> Samples:
    """Put points and pilots on their subcarriers, giving [stream, symbol, FFT bin] of unit total power."""
    bins = np.zeros((*points.shape[:2], FFT), np.complex64)
    bins[:, :, carriers.data] = points
    bins[:, :, ofdm.PILOTS] = pilots
    return bins * np.float32(len(carriers.numbers) ** -0.5)


def signal_spectrum(field: int, length: int, first: int = 0, turn: complex = 1) -> Samples:
    """The spectrum of a signal field of `length` bits, with its points multiplied by `turn`.

    The field begins `first` symbols after the long training field.
    """
    coded = convolutional.encode(llr.unpack(field.to_bytes(length // 8, "little")))
    points = map_bits(interleave(coded, BASE_RATE), BASE_RATE) * turn
    return spectrum(ofdm.LEGACY, points[None], ofdm.legacy_pilots(first, len(points)))


def long_symbol() -> Samples:
    """The 64 samples of the legacy long training symbol."""
    samples: Samples = np.fft.ifft(long_spectrum(ofdm.LEGACY)[0, 0], norm="forward").astype(np.complex64)
    return samples


def _training(numbers: Sequence[int], values: NDArray[Any]) -> Samples:
    bins = np.zeros((1, 1, FFT), np.complex64)
    bins[0, 0, numbers] = values / np.sqrt(len(numbers))
    return bins


def long_spectrum(carriers: ofdm.Carriers) -> Samples:
    return _training(carriers.numbers, np.array(carriers.training))


SHORT_SPECTRUM = _training(ofdm.SHORT_TRAINING_CARRIERS, ofdm.SHORT_TRAINING)


def _legacy_preamble(field: int, antennas: int) -> list[Samples]:
    fields = (
        (SHORT_SPECTRUM, 0, ofdm.LONG_TRAINING_START),
        (long_spectrum(ofdm.LEGACY), 2 * GUARD, 2 * FFT),
        (signal_spectrum(field, signal.LEGACY_BITS), GUARD, FFT),
    )
    return [_symbols(_shift(bins, antennas, _LEGACY_SHIFT), guard, body) for bins, guard, body in fields]


def _alamouti(points: Samples) -> Samples:
    """The points of the second space-time stream, by Alamouti's code over pairs of symbols."""
    second = np.empty_like(points)
    second[0::2], second[1::2] = -points[1::2].conj(), points[0::2].conj()
    return second


def _shift(bins: NDArray[Any], antennas: int, shift: int) -> NDArray[Any]:
    """Share the power between the antennas, and shift the second one's symbols cyclically."""
    if antennas == 1:
        return bins
    ramps = np.exp(-2j * np.pi * np.outer([0, shift], np.arange(FFT)) / FFT) / np.sqrt(antennas)
    shifted: NDArray[Any] = bins * ramps[:, None, :]
    return shifted


def _symbols(bins: NDArray[Any], guard: int, body: int = FFT) -> Samples:
    """OFDM symbols with their guards, as [antenna, symbol, sample]. Each runs one sample into the next."""
    periods: Samples = np.fft.ifft(bins, norm="forward").astype(np.complex64)
    return periods[:, :, np.arange(-guard, body + 1) % FFT]


def _join(fields: Sequence[Samples]) -> Samples:
    """Lay symbols end to end, with the half-weight overlap of the standard's example (17.3.2.5)."""
    total = sum(field.shape[1] * (field.shape[2] - 1) for field in fields)
    samples = np.zeros((len(fields[0]), total + 1), np.complex64)
    start = 0
    for field in fields:
        antennas, count, period = field.shape[0], field.shape[1], field.shape[2] - 1
        end = start + count * period
        field[:, :, ::period] *= 0.5
        samples[:, start:end] += field[:, :, :-1].reshape(antennas, count * period)
        samples[:, start + period : end + 1 : period] += field[:, :, -1]
        start = end
    return samples
