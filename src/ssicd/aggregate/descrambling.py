"""Soft descrambling, after Zhang and Liew: LLRs of scrambled bits to LLRs of the bits themselves.

A frame starts with L scrambled zeros, its pilots. 802.11 has 16.
"""

from enum import StrEnum

import numpy as np

from ssicd.fec import scrambler
from ssicd.fec.llr import Llrs
from ssicd.native import Mask


class Method(StrEnum):
    NAIVE = "naive"
    """The signs of the first seven pilots fix the seed."""
    HRSX = "hrsx"
    """The likeliest seed, given all pilots."""
    SRSX = "srsx"
    """Every seed, weighted by its probability."""


def estimate_mask(pilots: Llrs, method: Method) -> Mask:
    """What the pilots say of the scrambler's sequence."""
    if method is Method.NAIVE:  # seven zeros, as in any receiver, mean no scrambling
        return Mask(int((scrambler.PERIODS[:, :7] == (pilots[:7] < 0)).all(axis=1).argmax()))
    weighed = Mask.weigh(pilots)
    return weighed if method is Method.SRSX else Mask(weighed.seed)


def descramble(scrambled: Llrs, mask: Mask, start: int) -> Llrs:
    """`start` is the number of the first of these bits in the frame."""
    plain = np.empty_like(scrambled)
    mask.apply(scrambled, start, plain)
    return plain
