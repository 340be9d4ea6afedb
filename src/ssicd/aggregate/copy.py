"""One damaged copy of a VC frame, in soft bits from a radio or in hard bits from a card."""

from ssicd.aggregate.descrambling import Method, descramble, estimate_mask
from ssicd.fec import llr
from ssicd.fec.llr import Llrs
from ssicd.native import Mask
from ssicd.wifi.phy.extent import SERVICE_BITS
from ssicd.wifi.phy.frames import DamagedFrame, SoftField, SoftFrame

HARD_BIT = 8
"""The LLR, 4 nats, that a card's bit is worth. A soft bit that is any surer outvotes it."""


class Copy:
    """The bytes from `start` to `end` of a damaged MPDU, as LLRs. They may run past the VC frame's end.

    A card has already descrambled its bits, perhaps with a wrong seed. That leaves them scrambled with
    another seed, so they are treated as scrambled bits whose seed is most likely 0 (no scrambling).
    """

    def __init__(self, frame: DamagedFrame, nic: str, start: int, end: int, method: Method) -> None:
        self.frame = frame
        self.nic = nic
        self.start = start
        self.end = end
        self.field: SoftField | None = frame.field if isinstance(frame, SoftFrame) else None
        """The channel LLRs of the DATA field, or None if the copy is from a card."""
        self.offset = frame.offset if isinstance(frame, SoftFrame) else SERVICE_BITS
        """The position of the MPDU's first bit in the scrambler's sequence."""
        self.seed_known = False
        self._method = method
        self._mask: Mask | None = None
        self._llrs: Llrs | None = None

    def part(self, start: int, end: int) -> "Copy":
        """A copy of another range of the same MPDU, which inherits the estimate of the scrambler."""
        part = Copy(self.frame, self.nic, start, end, self._method)
        part._mask = self._mask
        return part

    @property
    def guess(self) -> bytes:
        """The copy's bytes as the receiver's hard decoder gave them."""
        return self.frame.mpdu[self.start : self.end]

    @property
    def mask(self) -> Mask:
        """The estimate of the scrambler's sequence. It is from the first bits, until `fix_seed`."""
        if self._mask is None:
            self._mask = estimate_mask(self.field.scrambler_start(), self._method) if self.field else Mask(0)
        return self._mask

    def fix_seed(self, seed: int) -> None:
        """Take this scrambler seed as certain from now on."""
        self._mask, self._llrs, self.seed_known = Mask(seed), None, True

    @property
    def llrs(self) -> Llrs:
        """The soft decoder's output for the copy's bits, descrambled."""
        if self._llrs is None:
            self._llrs = self.soft_bytes(self.start, self.end)
        return self._llrs

    def soft_bytes(self, start: int, end: int) -> Llrs:
        """The descrambled LLRs of any range of the MPDU's bytes, eight for each byte."""
        return descramble(self.scrambled(start, end), self.mask, self.offset + 8 * start)

    def scrambled(self, start: int, end: int) -> Llrs:
        """The LLRs of a range of the MPDU's bytes, before descrambling."""
        if self.field is None:
            return llr.from_bits(llr.unpack(self.frame.mpdu[start:end]), HARD_BIT)
        return self.field.posterior(self.offset + 8 * end)[self.offset + 8 * start :]
