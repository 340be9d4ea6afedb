"""What a receiver hands on: an MPDU that passed its FCS, or the soft or hard bits of one that did not."""

from dataclasses import dataclass
from math import log10
from typing import NamedTuple, TypeAlias

from ssicd.fec.crc import crc_holds
from ssicd.fec.llr import Llrs
from ssicd.native import Snapshot
from ssicd.wifi.mac import ampdu
from ssicd.wifi.phy.coding import SERVICE_BITS, Coding
from ssicd.wifi.phy.rates import Rate


class Sounding(NamedTuple):
    """What it takes to measure the channel of a good PPDU."""

    snapshot: Snapshot
    coding: Coding
    payload: bytes
    """SERVICE and PSDU, scrambled."""


class Place(NamedTuple):
    """Where a PPDU lies in its receiver's history, and what it takes to demodulate it again."""

    position: int
    header: tuple[int, int, int, bool]
    """As `plan_for` takes it."""
    frequency: float
    """The carrier offset that its preamble showed, in radians a sample."""
    power: float
    """The mean over its preamble."""


@dataclass(slots=True)
class Reception:
    """How a PPDU arrived. A card does not tell everything, and knows rates that ssicd does not."""

    start: int
    """Its first sample's position in the stream."""
    rate: Rate | None
    snr_db: float | None = None
    offset_hz: float | None = None
    aggregated: bool = False
    place: Place | None = None
    """Only a receiver with a history gives it."""


class SoftField:
    """The DATA field of a damaged PPDU. The subframes of an A-MPDU share one."""

    __slots__ = ("_posterior", "coding", "llrs", "recalibrated", "snapshot")

    def __init__(self, coding: Coding, llrs: Llrs, head: Llrs, snapshot: Snapshot | None = None) -> None:
        """`head`: as much of the posterior as is at hand."""
        self.coding = coding
        self.llrs = llrs
        """From the channel, in the decoder's order."""
        self.snapshot = snapshot
        self.recalibrated: Llrs | None = None
        self._posterior = head

    @property
    def size(self) -> int:
        """The most bytes that this can come to hold."""
        return 2 * len(self.llrs) + self.coding.payload_bits + (self.snapshot.size if self.snapshot else 0)

    def posterior(self, end: int) -> Llrs:
        """The decoder's LLRs of the first `end` bits, SERVICE included and still scrambled.

        Soft decoding is costly, so it waits until here, and the start of a frame is decoded alone.
        """
        if len(self._posterior) < end:
            self._posterior = self.coding.decode_head(self.llrs, end)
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


@dataclass(slots=True)
class DoubtfulFrame:
    """Hard bits from a card, which no FCS vouches for."""

    mpdu: bytes
    """With its FCS, if the card left that on."""
    reception: Reception
    damaged: bool
    """False if the card has removed the FCS and reports no error. That too may be untrue."""


DamagedFrame: TypeAlias = SoftFrame | DoubtfulFrame
Frame: TypeAlias = HardFrame | DamagedFrame


def fcs_ok(frame: Frame) -> bool:
    return not frame.damaged if isinstance(frame, DoubtfulFrame) else isinstance(frame, HardFrame)


def decibels(snr: float) -> float:
    return 10 * log10(snr) if snr > 1e-3 else -30.0


def frames_in(psdu: bytes, reception: Reception, field: SoftField) -> list[Frame]:
    """The MPDUs of a PSDU that may have errors."""
    frames: list[Frame] = []
    for first, end in ampdu.split(psdu) if reception.aggregated else [(0, len(psdu))]:
        good, offset = crc_holds(mpdu := psdu[first:end]), SERVICE_BITS + 8 * first
        frames.append(HardFrame(mpdu, reception) if good else SoftFrame(mpdu, reception, field, offset))
    return frames
