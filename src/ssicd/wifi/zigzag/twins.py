"""Tells whether two frames carry the same body, and turns the coded bits of one into those of the other.

They are scrambled differently, but the two sequences add up to a third, and the codes are linear.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssicd.fec import convolutional, llr, scrambler
from ssicd.fec.crc import CRC_BYTES
from ssicd.fec.llr import Llrs
from ssicd.wifi.coding import SERVICE_BITS, Coding, Ldpc
from ssicd.wifi.zigzag.beliefs import SIGN_OF

MAX_LENGTH_DIFFERENCE = 12
"""Bytes by which the MAC headers of two copies may differ."""

_HEADER_BYTES = 26
_RETRY_AND_DURATION = slice(SERVICE_BITS + 8, SERVICE_BITS + 32)
_EVIDENCE_NATS = 20


def _coded_delay(output: int) -> int:
    """Coded, the scrambler's sequence is itself again, this much further on."""
    coded = convolutional.encode(scrambler.sequence(1, 2 * scrambler.PERIOD))[
        2 * scrambler.PERIOD + output :: 2
    ]
    return scrambler.sequence(1, 2 * scrambler.PERIOD).tobytes().find(coded.tobytes())


_CODED_DELAYS = _coded_delay(0), _coded_delay(1)


class Bond(NamedTuple):
    """Coded bit i of one frame is bit i + shift of its twin."""

    shift: int
    signs: NDArray[np.int8]
    """-1 where it is inverted, and 0 where the frames may differ."""

    def carry(self, theirs: Llrs) -> Llrs:
        return _shifted(theirs, self.shift, len(self.signs)) * self.signs

    def reversed(self, length: int) -> "Bond":
        return Bond(-self.shift, _shifted(self.signs, -self.shift, length))


def _shifted(values: Llrs, shift: int, length: int) -> Llrs:
    moved, some = np.zeros(length, np.int8), values[max(shift, 0) : max(length + shift, 0)]
    moved[max(-shift, 0) :][: len(some)] = some
    return moved


def may_be_twins(ours: Coding, theirs: Coding) -> bool:
    if isinstance(ours, Ldpc) and isinstance(theirs, Ldpc):
        return (ours.code, ours.shares) == (theirs.code, theirs.shares)
    return ours.rate.ldpc == theirs.rate.ldpc and abs(ours.length - theirs.length) <= MAX_LENGTH_DIFFERENCE


def find_bond(coding: Coding, ours: Llrs, their_coding: Coding, theirs: Llrs, resent: bool) -> Bond | None:
    """For codings that `may_be_twins`. If it was `resent`, most of the MAC header is the same too."""
    longer_by = their_coding.length - coding.length
    shift = 16 * longer_by
    theirs = _shifted(theirs, shift, len(ours))
    differences = np.minimum(abs(ours), abs(theirs)) * np.sign(ours) * np.sign(theirs)
    if isinstance(coding, Ldpc):
        scores = scrambler.seed_scores(differences[coding.systematic()])
    else:
        scores = sum(
            scrambler.seed_scores(np.ascontiguousarray(differences[output::2]), delay)
            for output, delay in enumerate(_CODED_DELAYS)
        )
    apart = llr.from_bits(scrambler.sequence(int(np.argmax(scores)), coding.payload_bits))
    apart[-8 * CRC_BYTES :] = 0
    if resent and not longer_by:
        apart[_RETRY_AND_DURATION] = 0
    else:
        apart[: SERVICE_BITS + 8 * (_HEADER_BYTES + max(-longer_by, 0))] = 0
    inverted, shared = coding.encode_partly(apart, 1)
    shared[2 * coding.payload_bits :] &= isinstance(coding, Ldpc)  # the tail is not scrambled
    signs = llr.from_bits(inverted, 1) * shared
    # The likelihood ratio: unlike a correlation, it is not won by a few fields that all frames share.
    agreement = SIGN_OF[ours.view(np.uint8)] * SIGN_OF[theirs.view(np.uint8)] * signs
    return Bond(shift, signs) if np.log1p(0.95 * agreement).sum() > _EVIDENCE_NATS else None
