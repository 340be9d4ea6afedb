"""What the jobs of one `Recovery` share, and what they report to it."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from ssicd.aggregate.events import Failed, Recovered
from ssicd.aggregate.locating import Locator
from ssicd.aggregate.pilots import HeaderGuesser
from ssicd.aggregate.separation import MissingSpan
from ssicd.aggregate.settings import NEAR, Settings
from ssicd.aggregate.store import NotedFrame, Store
from ssicd.vc.header import Header
from ssicd.wifi.interference.cancellation import Scene
from ssicd.wifi.phy.rates import Rate

_LEAST_PATIENCE = 0.125
_FIRST_EASING, _STEADY_EASING = 0.5, 0.9  # factors on the patience, before and after work was first wasted
_LEAST_REACH = 0.0004  # seconds on each side of a copy in which the others are sought first


@dataclass
class SharedState:
    """The settings, stored frames and counters that all jobs of one `Recovery` share."""

    settings: Settings
    guesser: HeaderGuesser
    locator: Locator
    store: Store = field(default_factory=Store)
    counts: Counter[str] = field(default_factory=Counter)
    drops: Counter[str] = field(default_factory=Counter)
    """The damaged copies that were dropped, by reason."""
    patience: float = 1
    """The share of the settings' `hold` that the paths have lately needed."""
    reach: float = _LEAST_REACH
    """The seconds within which the copies of one packet have lately lain."""
    _easing: float = _FIRST_EASING

    @property
    def hold(self) -> float:
        return self.patience * self.settings.hold

    @property
    def hold_after_gap(self) -> float:
        """The least hold has passed already, since a gap shows only when a later packet has come whole."""
        return self.hold - _LEAST_PATIENCE * self.settings.hold

    def note_skew(self, seconds: float) -> None:
        """Learn from a copy that was found so far from another."""
        self.reach = min(max(0.8 * self.reach, 1.3 * seconds, _LEAST_REACH), NEAR)

    def note_outcome(self, was_wasted: bool) -> None:
        """Learn from a packet that came whole: wait longer if work on it had begun, and else less long."""
        self._easing = _STEADY_EASING if was_wasted else self._easing
        self.patience = min(max(self.patience * (2 if was_wasted else self._easing), _LEAST_PATIENCE), 1)


class Sought(NamedTuple):
    """What is known of a missing packet that a remote radio can search its samples for."""

    header: Header
    length: int = 0
    rate: Rate | None = None


class HeaderFound(NamedTuple):
    """A job has read the VC header of a frame that was stored without one."""

    noted: NotedFrame
    since: float
    """When its packet was first missed."""
    scene: Scene | None = None
    """The samples from which it has been read, if they are at hand."""


class OutOfCopies(NamedTuple):
    """The copies at hand have not given the packet, so collisions are all that is left."""

    span: MissingSpan
    sought: list[Sought]
    """The packets that are missing from it, as far as their headers are known."""


Finding: TypeAlias = Recovered | Failed | HeaderFound | OutOfCopies
