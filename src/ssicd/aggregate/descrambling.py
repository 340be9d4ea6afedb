"""Soft descrambling, after Zhang and Liew: LLRs of scrambled bits to LLRs of the bits themselves.

A frame starts with L scrambled zeros, its pilots. 802.11 has 16.
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from ssicd.fec import llr, scrambler
from ssicd.fec.llr import LLR_MAX, STEPS_PER_NAT, Llrs

_SURE = 1e-8  # a doubt this small changes no six-bit LLR
_ONES = scrambler.PERIODS.astype(np.float64)


class Method(StrEnum):
    NAIVE = "naive"
    """The signs of the first seven pilots fix the seed."""
    HRSX = "hrsx"
    """The likeliest seed, given all pilots."""
    SRSX = "srsx"
    """Every seed, weighted by its probability."""


@dataclass(frozen=True)
class Mask:
    """What is known of a scrambler's sequence."""

    seed: int
    """The likeliest."""
    bias: NDArray[np.float64] | None = None
    """P(0) - P(1) for each bit of the period; None if the seed is taken as certain."""

    @classmethod
    def estimate(cls, pilots: Llrs, method: Method) -> "Mask":
        if method is Method.NAIVE:
            # Seven bits of the sequence fix it; seven zeros, as in any receiver, switch it off.
            matches = scrambler.PERIODS[:, :7] == (pilots[:7] < 0)
            return cls(int(matches.all(axis=1).argmax()))
        scores = scrambler.log_likelihoods(pilots / STEPS_PER_NAT)
        seed = int(scores.argmax())
        weights = np.exp(scores - scores[seed], dtype=np.float64)
        if method is Method.HRSX or weights.sum() - 1 < _SURE:
            return cls(seed)
        return cls(seed, 1 - 2 * (weights @ _ONES) / weights.sum())

    def apply(self, scrambled: Llrs, start: int) -> Llrs:
        """Descramble bits whose first is number `start` of the frame."""
        if self.bias is None:
            return llr.flip(scrambled, scrambler.sequence(self.seed, len(scrambled), start))
        mask = np.resize(np.roll(self.bias, -start), len(scrambled))
        return llr.from_nats(2 * np.arctanh(_BIAS[scrambled] * mask))


# tanh(LLR / 2) is P(0) - P(1), which multiplies when independent bits are added. Indexed by LLR.
_BIAS = np.tanh(np.roll(np.arange(-LLR_MAX, LLR_MAX + 1), -LLR_MAX) / (2 * STEPS_PER_NAT))
