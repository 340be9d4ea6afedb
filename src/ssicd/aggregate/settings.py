"""What can be configured of recovery, and the times that it assumes of the air."""

from dataclasses import dataclass
from enum import IntEnum, StrEnum

from ssicd.aggregate.combining.descrambling import Method

HOLD = 0.003
"""The most seconds that recovery waits for other receivers' copies of a packet, as one may be good."""
NEAR = 0.003
"""The most seconds by which the copies of one packet lie apart on the air, unless a card falls behind."""
STALL = 0.04
"""The most seconds by which a card is taken to fall behind, as it scans, or waits for the air."""

BREAK = 0.0
"""A wait of no seconds. Long work yields it, so that more urgent jobs get their turn."""


class Cost(IntEnum):
    """How dear a step of recovery is. Work on collisions also uses the numbers above SEPARATING."""

    ADDING = 0
    DECODING = 1
    CANCELLING = 2
    SEPARATING = 3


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
