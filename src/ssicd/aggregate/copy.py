"""One damaged copy of a VC frame."""

from functools import cached_property

from ssicd.aggregate.descrambling import Mask, Method
from ssicd.fec.llr import Llrs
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
        self._method = method

    @property
    def guess(self) -> bytes:
        """What the receiver's hard decoder made of it."""
        return self.frame.mpdu[self.start : self.end]

    @property
    def size(self) -> int:
        """The most memory that it can come to hold."""
        return _OBJECT_BYTES + self.frame.field.size + len(self.frame.mpdu) + 8 * (self.end - self.start)

    @cached_property
    def mask(self) -> Mask:
        return Mask.estimate(self.frame.field.posterior(SERVICE_BITS), self._method)

    @cached_property
    def llrs(self) -> Llrs:
        """The soft decoder's output, descrambled."""
        return self.soft_bytes(self.start, self.end)

    def soft_bytes(self, start: int, end: int) -> Llrs:
        """The same for any bytes of the MPDU."""
        first, last = self.frame.offset + 8 * start, self.frame.offset + 8 * end
        return self.mask.apply(self.frame.field.posterior(last)[first:], first)
