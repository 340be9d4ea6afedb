"""What can be configured of recovery, and the times that it assumes of the air."""

from dataclasses import dataclass
from enum import StrEnum

from ssicd.aggregate.descrambling import Method

HOLD = 0.003
"""The most seconds that recovery waits for other receivers' copies of a packet, as one may be good."""
NEAR = 0.003
"""The most seconds by which the copies of one packet are assumed to lie apart on the air."""


class Mode(StrEnum):
    """How much recovery does."""

    DUP = "dup"
    """Duplication alone: damaged copies are not combined."""
    SSIC = "ssic"
    """Descramble each decoder's soft output, and add them."""
    JOINT = "joint"
    """All methods, and the search of the radios' samples."""


@dataclass(frozen=True)
class Settings:
    """The configurable behaviour and limits of recovery."""

    mode: Mode = Mode.JOINT
    descrambler: Method = Method.SRSX
    max_bytes: int = 32 << 20
    """The cap on the memory that stored copies take."""
    expiry: float = 0.5
    """Seconds after which a missing packet is given up."""
    collisions: bool = True
    """Whether other OFDM frames are decoded and subtracted from over a missing packet."""

    @property
    def hold(self) -> float:
        """Seconds to wait for a good copy before working on damaged ones."""
        return min(HOLD, self.expiry / 4)
