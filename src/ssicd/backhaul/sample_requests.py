"""The aggregator's jobs that ask remote radios to search their samples and to decode their collisions.

A radio cannot know when a packet has come by another way, and work that it has begun keeps other packets
waiting. So the aggregator asks for each kind of work only once the cheaper ones have had time to succeed.
"""

from collections.abc import Callable, Mapping

from ssicd.aggregate.scheduling.missing import Hunt
from ssicd.aggregate.scheduling.scheduler import Job
from ssicd.aggregate.scheduling.separation import MissingSpan
from ssicd.aggregate.settings import NEAR, Cost
from ssicd.backhaul.fetching import FetchState, Remote, Request
from ssicd.backhaul.messages import Search, Separate
from ssicd.vc.connection import Connection
from ssicd.vc.header import Header

QUICK_SECONDS, THOROUGH_SECONDS = 0.006, 0.02
"""About how long a quick and a thorough search take to give a packet, without the round trip."""

_RECHECK_SECONDS = 0.01  # between checks on whether remote radios must still work on collisions
_LONGEST_ROUND_TRIP = 0.03  # seconds that are waited for, as the radios keep their samples only for 0.2


def time_for(work: float, state: FetchState) -> float:
    """The seconds after which an answer is no longer waited for, if it takes a radio so many."""
    return work + min(state.round_trip, _LONGEST_ROUND_TRIP)


def _stretch(window: tuple[float, float], lag: float, now: float) -> tuple[float, float]:
    """A window in seconds from now. `lag` is a round trip, by which it may be late as a radio sees it."""
    return window[0] - lag - NEAR - now, window[1] - now


class SearchRequests(Job[Request]):
    """Asks for a quick search by the radios that have no copy of a packet, and then a thorough one by all."""

    def __init__(
        self,
        header: Header,
        hunt: Hunt,
        connection: Connection,
        addresses: Mapping[Remote, bytes],
        state: FetchState,
        on_close: Callable[[], object],
    ) -> None:
        """`addresses` are the radios to ask, each with the MAC address that its copy was sent to."""
        self.hunt = hunt
        """The owner replaces it when a copy has shown the packet's rate and length."""
        self.deadline = hunt.deadline
        self.cost = Cost.DECODING
        self._header = header
        self._session = connection.session
        self._addresses = addresses
        self._state = state
        self._lag = state.round_trip
        self._on_close = on_close
        self._is_thorough = False

    def is_wanted(self, now: float) -> bool:
        return not self._session.has_seen(self._header.vcs, min(now, self.deadline))

    def step(self, now: float) -> list[Request]:
        (since, until), is_thorough = _stretch(self.hunt.window, self._lag, now), self._is_thorough
        want = self.hunt.pursuit.want
        rate = want.rates[0] if want.rates else None
        self.cost, self._is_thorough = None if is_thorough else Cost.DECODING, True
        self.ready_at = now + time_for(QUICK_SECONDS, self._state)
        return [
            Request(radio, Search(since, until, self._header, want.length, rate, address, is_thorough))
            for radio, address in self._addresses.items()
            if is_thorough or radio.source not in self.hunt.reporters
        ]

    def close(self, now: float) -> list[Request]:
        self._on_close()
        return []


class SeparationRequests(Job[Request]):
    """Asks all remote radios to decode the collisions of a span, and tells them when to stop."""

    def __init__(
        self, span: MissingSpan, number: int, lag: float, on_close: Callable[[], object], begin: float
    ) -> None:
        """`lag` is the seconds that a round trip takes, and `begin` the earliest time to ask."""
        self.deadline = span.deadline
        self.cost = Cost.CANCELLING  # the work is the radios', so it is not shed with collisions here
        self.ready_at = begin
        self._span = span
        self._number = number
        self._lag = lag
        self._on_close = on_close
        self._asked: tuple[float, float] | None = None  # the window, which a retransmission widens

    def is_wanted(self, now: float) -> bool:
        return self._span.is_wanted(now)

    def step(self, now: float) -> list[Request]:
        self.cost, self.ready_at = Cost.ADDING, now + _RECHECK_SECONDS
        if self._asked == self._span.window:
            return []
        self._asked = window = self._span.window
        return [Request(None, Separate(self._number, *_stretch(window, self._lag, now), self.deadline - now))]

    def close(self, now: float) -> list[Request]:
        self._on_close()
        return [Request(None, Separate(self._number, 0, 0, 0))] * bool(self._asked and now < self.deadline)
