"""What a receiver hands on: an MPDU that passed its FCS, or the soft bits of one that did not."""

from dataclasses import dataclass
from typing import TypeAlias

from ssicd.fec import convolutional
from ssicd.fec.llr import Llrs
from ssicd.wifi.coding import Coding
from ssicd.wifi.rates import Rate

_SETTLING_STEPS = 96  # after so many, later bits say nothing more about earlier ones


@dataclass(slots=True)
class Reception:
    """How a PPDU arrived."""

    start: int
    """Its first sample's position in the stream."""
    rate: Rate
    snr_db: float
    offset_hz: float
    aggregated: bool = False


class SoftField:
    """The DATA field of a damaged PPDU. The subframes of an A-MPDU share one."""

    __slots__ = ("_posterior", "coding", "llrs")

    def __init__(self, coding: Coding, llrs: Llrs, posterior: Llrs | None = None) -> None:
        self.coding = coding
        self.llrs = llrs
        """From the channel, in the decoder's order."""
        self._posterior = posterior

    @property
    def size(self) -> int:
        """The most bytes that this can come to hold."""
        return len(self.llrs) + self.coding.payload_bits

    def posterior(self, end: int) -> Llrs:
        """The decoder's LLRs of the first `end` bits, SERVICE included and still scrambled.

        Soft decoding is costly, so it waits until here, and the start of a frame is decoded alone.
        """
        if self._posterior is None:
            if not self.coding.rate.ldpc and 2 * (end + _SETTLING_STEPS) < self.coding.payload_bits:
                return convolutional.bcjr(self.llrs[: 2 * (end + _SETTLING_STEPS)])[:end]
            self._posterior = self.coding.decode(self.llrs)
        return self._posterior[:end]


@dataclass(slots=True)
class HardFrame:
    mpdu: bytes
    """With its FCS."""
    reception: Reception


@dataclass(slots=True)
class SoftFrame:
    mpdu: bytes
    """The receiver's best guess."""
    reception: Reception
    field: SoftField
    offset: int
    """Of the MPDU's first bit in the field."""


Frame: TypeAlias = HardFrame | SoftFrame
