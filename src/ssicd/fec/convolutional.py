"""The 802.11 convolutional code: constraint length 7, generators 133 and 171 octal.

Everything here is in the order of the rate-1/2 mother code, two bits a step. The higher rates
leave some of those out, and their LLRs are then 0.
"""

from fractions import Fraction
from functools import cache

import numpy as np

from ssicd import native
from ssicd.fec.llr import Bits, Llrs

MEMORY = 6
DELAYS = ((0, 2, 3, 5, 6), (0, 1, 2, 3, 6))

PUNCTURING = {
    Fraction(1, 2): (1, 1),
    Fraction(2, 3): (1, 1, 1, 0),
    Fraction(3, 4): (1, 1, 1, 0, 0, 1),
    Fraction(5, 6): (1, 1, 1, 0, 0, 1, 1, 0, 0, 1),
}
"""For each rate, which bits of one period of the mother code are sent."""


def encode(bits: Bits) -> Bits:
    history = np.concatenate([np.zeros(MEMORY, np.uint8), bits])
    coded = np.empty((len(bits), 2), np.uint8)
    for output, delays in enumerate(DELAYS):
        parity = bits.copy()
        for delay in delays[1:]:
            parity ^= history[MEMORY - delay : len(history) - delay]
        coded[:, output] = parity
    return coded.reshape(-1)


def viterbi(llrs: Llrs) -> bytes:
    """The most likely input, packed, given that its last six bits are zero."""
    return native.viterbi(llrs)


@cache
def codeword_reader(rate: Fraction) -> native.CodewordReader:
    return native.CodewordReader(PUNCTURING[rate])


def bcjr(llrs: Llrs, prior: Llrs | None = None) -> Llrs:
    """What the code says of each input bit beyond its prior; without one, the posterior (max-log)."""
    extrinsic = np.empty(len(llrs) // 2, np.int8)
    native.bcjr(llrs, prior, extrinsic)
    return extrinsic
