"""The constants of 802.11 OFDM in 20 MHz: subcarriers, training, pilots, interleaver, constellations."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ssicd.fec import convolutional, scrambler
from ssicd.wifi.phy.rates import Rate

Samples: TypeAlias = NDArray[np.complex64]
Shorts: TypeAlias = NDArray[np.int16] | memoryview
"""Samples as most radios give them: 16-bit I and Q in the shape (n, 2). The receiver needs no copy."""

SAMPLE_RATE = 20_000_000
FFT = 64
GUARD = 16
SYMBOL = FFT + GUARD
PILOTS = (-21, -7, 7, 21)

# Where the fields begin, in samples from the start of a frame.
LONG_TRAINING_START = 160
SIGNAL_START = 320
LEGACY_DATA_START = 400
HT_TRAINING_START = 640


def _signs(text: str) -> list[int]:
    return [{"+": 1, "-": -1}[sign] for sign in text if sign != " "]


@dataclass(frozen=True, eq=False)
class Carriers:
    """The subcarriers from -edge to edge, less the one at DC."""

    edge: int
    training: list[int]
    """The value of the long training symbol on each subcarrier."""

    @cached_property
    def numbers(self) -> list[int]:
        return [k for k in range(-self.edge, self.edge + 1) if k]

    @cached_property
    def data(self) -> list[int]:
        return [k for k in self.numbers if k not in PILOTS]


LEGACY = Carriers(26, _signs("++--++-+-++++++--++-+-++++ +--++-+-+-----++--+-+-++++"))
HT = Carriers(28, [1, 1, *LEGACY.training, -1, -1])

SHORT_TRAINING_CARRIERS = [k for k in range(-24, 25, 4) if k]
SHORT_TRAINING = np.array(_signs("+-+--+ --++++")) * (1 + 1j) / np.sqrt(2)

HT_TRAINING_SIGNS = {1: [[1]], 2: [[1, -1], [1, 1]]}
"""By number of space-time streams: the sign of each HT-LTF on each stream."""

_LEGACY_PILOTS = [[1, 1, 1, -1]]
_HT_PILOTS = {1: _LEGACY_PILOTS, 2: [[1, 1, -1, -1], [1, -1, -1, 1]]}


def carriers_of(rate: Rate) -> Carriers:
    return LEGACY if rate.mcs is None else HT


def data_start(rate: Rate, extension_symbols: int = 0) -> int:
    """Where the DATA field begins, in samples from the start of the frame."""
    if rate.mcs is None:
        return LEGACY_DATA_START
    return HT_TRAINING_START + SYMBOL * (1 + rate.stbc + extension_symbols)


def _polarity(first: int, count: int) -> NDArray[np.float32]:
    """The pilots' polarity in `count` symbols from symbol `first` on."""
    return (1.0 - 2.0 * scrambler.sequence(0x7F, count, first)).astype(np.float32)


def legacy_pilots(first: int, count: int) -> NDArray[np.float32]:
    """The pilots of `count` symbols from `first` on, as [stream, symbol, pilot]. L-SIG is symbol 0."""
    return np.array(_LEGACY_PILOTS, np.float32)[:, None, :] * _polarity(first, count)[:, None]


def data_pilots(rate: Rate, count: int) -> NDArray[np.float32]:
    """The pilots of the first `count` DATA symbols, as [stream, symbol, pilot].

    In HT the pattern moves on by one pilot with each symbol.
    """
    if rate.mcs is None:
        return legacy_pilots(1, count)
    place = (np.arange(count)[:, None] + np.arange(len(PILOTS))) % len(PILOTS)
    pilots: NDArray[np.float32] = np.array(_HT_PILOTS[1 + rate.stbc], np.float32)[:, place]
    return pilots * _polarity(3, count)[:, None]


def interleaver(rate: Rate) -> NDArray[np.intp]:
    """Where in the symbol each coded bit goes. LDPC needs no interleaver."""
    total, k = rate.coded_bits, np.arange(rate.coded_bits)
    if rate.ldpc:
        return k
    columns, axis_bits = 16 if rate.mcs is None else 13, max(rate.bits // 2, 1)
    i = total // columns * (k % columns) + k // columns
    j: NDArray[np.intp] = axis_bits * (i // axis_bits) + (i + total - columns * i // total) % axis_bits
    return j


@cache
def bit_order(rate: Rate) -> NDArray[np.intp]:
    """For each bit of a symbol in the decoder's order, its place on the air; -1 if punctured."""
    if rate.ldpc:
        return interleaver(rate)
    order = np.full(2 * rate.data_bits, -1)
    order[np.resize(convolutional.PUNCTURING[rate.code_rate], len(order)) == 1] = interleaver(rate)
    return order


@cache
def air_order(rate: Rate) -> NDArray[np.intp]:
    """The inverse of `bit_order`: for each bit on the air, its place in the decoder's order."""
    return np.argsort(bit_order(rate))[-rate.coded_bits :]


@cache
def constellation(bits: int) -> Samples:
    """The point for each group of bits, first bit lowest; of unit mean power."""
    levels = {1: [-1, 1], 2: [-3, 3, -1, 1], 3: [-7, 7, -1, 1, -5, 5, -3, 3]}[max(bits // 2, 1)]
    axis = np.array(levels, np.complex64)
    points = axis if bits == 1 else (axis + 1j * axis[:, None]).reshape(-1)
    scaled: Samples = (points / np.sqrt(np.mean(np.abs(points) ** 2))).astype(np.complex64)
    return scaled
