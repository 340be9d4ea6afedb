"""Decodes a VC header from several copies together, when it can be read in none of them alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from ssicd.aggregate.decoders import clip_to_int8, descrambled_bcc
from ssicd.aggregate.store import NotedFrame
from ssicd.fec import convolutional, llr, scrambler
from ssicd.fec.llr import Llrs
from ssicd.vc.frame import PAYLOAD_START
from ssicd.vc.header import HEADER_BITS, Header, decode_header
from ssicd.wifi.phy.coding import Ldpc
from ssicd.wifi.phy.frames import SoftFrame

_TWIN_SIGMAS = 5
_SETTLING_BITS = 96  # after the VC header, for the convolutional decoder


@dataclass
class _Twins:
    """Copies of one VC frame, with their descrambled channel LLRs.

    There are two LLRs for each bit, or with LDPC those of the bits alone.
    """

    is_ldpc: bool
    llrs: dict[NotedFrame, Llrs]

    @classmethod
    def of(cls, noted: NotedFrame) -> "_Twins":
        note, frame = noted.note, noted.frame
        assert isinstance(frame, SoftFrame) and note.seed is not None
        field, first, bits = frame.field, note.offset + 8 * note.start, 8 * note.length
        if isinstance(field.coding, Ldpc):
            systematic = field.llrs[field.coding.systematic()[first : first + bits]]
            return cls(True, {noted: llr.flip(systematic, scrambler.sequence(note.seed, bits, first))})
        return cls(False, {noted: descrambled_bcc(field.llrs, note.seed, first, bits)})

    def match(self, other: "_Twins") -> bool:
        """Whether what follows the stamp agrees beyond chance. All of a sender's frames begin much alike."""
        ours, theirs = llr.add(self.llrs.values()), llr.add(other.llrs.values())
        if (self.is_ldpc, len(ours)) != (other.is_ldpc, len(theirs)):
            return False
        length = next(iter(other.llrs)).note.length
        products = (ours * theirs)[len(ours) * PAYLOAD_START // length :].astype(np.float32)
        return bool(products.sum() > _TWIN_SIGMAS * sqrt(products @ products))

    def header(self) -> Header | None:
        total = clip_to_int8(llr.add(self.llrs.values()))
        if not self.is_ldpc:
            total = convolutional.bcjr(total[: 2 * (HEADER_BITS + _SETTLING_BITS)])
        return decode_header(total[:HEADER_BITS])


def name_together(frames: Sequence[NotedFrame]) -> Iterator[list[NotedFrame]]:
    """Sort found frames into twins, and yield each set with its header filled in, or empty if that fails."""
    groups: list[_Twins] = []
    for new in map(_Twins.of, frames):
        if group := next((group for group in groups if group.match(new)), None):
            group.llrs |= new.llrs
        else:
            groups.append(new)
    for group in groups:
        named = list(group.llrs) if (header := group.header()) else []
        for noted in named:
            noted.note = noted.note._replace(header=header)
        yield named
