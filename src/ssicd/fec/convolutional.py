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
"""For each of the two outputs, the delays of the input bits that it sums."""

PUNCTURING = {
    Fraction(1, 2): (1, 1),
    Fraction(2, 3): (1, 1, 1, 0),
    Fraction(3, 4): (1, 1, 1, 0, 0, 1),
    Fraction(5, 6): (1, 1, 1, 0, 0, 1, 1, 0, 0, 1),
}
"""For each rate, which bits of one period of the mother code are sent."""


def encode(bits: Bits) -> Bits:
    """Encode at rate 1/2 from the zero state, without adding a tail."""
    history = np.concatenate([np.zeros(MEMORY, np.uint8), bits])
    coded = np.empty((len(bits), 2), np.uint8)
    for output, delays in enumerate(DELAYS):
        parity = bits.copy()
        for delay in delays[1:]:
            parity ^= history[MEMORY - delay : len(history) - delay]
        coded[:, output] = parity
    return coded.reshape(-1)


def encode_soft(inputs: Llrs) -> Llrs:
    """The LLRs of the coded bits. Each is as sure as the least sure of the input bits that it sums."""
    coded = np.empty(2 * len(inputs), np.int8)
    native.encode_soft(inputs, coded)
    return coded


def viterbi(llrs: Llrs) -> bytes:
    """The most likely input as packed bytes, given that its last six bits are zero."""
    return native.viterbi(llrs)


@cache
def codeword_reader(rate: Fraction) -> native.CodewordReader:
    """A decoder for this code rate that runs Viterbi's algorithm only around wrong hard decisions."""
    return native.CodewordReader(PUNCTURING[rate])


def bcjr(llrs: Llrs, prior: Llrs | None = None) -> Llrs:
    """The extrinsic LLR of each input bit, by max-log BCJR. Without a prior, that is the posterior."""
    extrinsic = np.empty(len(llrs) // 2, np.int8)
    native.bcjr(llrs, prior, extrinsic)
    return extrinsic
