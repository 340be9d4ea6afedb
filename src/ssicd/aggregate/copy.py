"""One damaged copy of a VC frame."""

from ssicd.aggregate.descrambling import Method, descramble, estimate_mask
from ssicd.fec.llr import Llrs
from ssicd.native import Mask
from ssicd.wifi.coding import SERVICE_BITS
from ssicd.wifi.frames import SoftFrame

_OBJECT_BYTES = 2048  # the Python objects around a copy's arrays, rounded up


class Copy:
    """The bytes from `start` to `end` of a soft frame's MPDU. They may run past the VC frame's end."""

    def __init__(self, frame: SoftFrame, nic: str, start: int, end: int, method: Method) -> None:
        self.frame = frame
        self.nic = nic
        self.start = start
        self.end = end
        self.size = _OBJECT_BYTES + frame.field.size + len(frame.mpdu) + 8 * (end - start)
        """The most memory that it can come to hold."""
        self._method = method
        self._mask: Mask | None = None
        self._llrs: Llrs | None = None

    @property
    def guess(self) -> bytes:
        """What the receiver's hard decoder made of it."""
        return self.frame.mpdu[self.start : self.end]

    @property
    def mask(self) -> Mask:
        if self._mask is None:
            self._mask = estimate_mask(self.frame.field.posterior(SERVICE_BITS), self._method)
        return self._mask

    @property
    def llrs(self) -> Llrs:
        """The soft decoder's output, descrambled."""
        if self._llrs is None:
            self._llrs = self.soft_bytes(self.start, self.end)
        return self._llrs

    def soft_bytes(self, start: int, end: int) -> Llrs:
        """The same for any bytes of the MPDU."""
        first, last = self.frame.offset + 8 * start, self.frame.offset + 8 * end
        return descramble(self.frame.field.posterior(last)[first:], self.mask, first)
