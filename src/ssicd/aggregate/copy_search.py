"""Searches the radios' samples for further copies of one missing packet, near a copy that is known."""

from collections.abc import Generator, Sequence
from enum import Enum, auto

from ssicd.aggregate.locating import Waiter
from ssicd.aggregate.scheduler import BREAK
from ssicd.aggregate.settings import NEAR
from ssicd.aggregate.shared import SharedState
from ssicd.aggregate.store import NotedFrame, Source
from ssicd.aggregate.sweep import Depth
from ssicd.vc.header import Header
from ssicd.wifi.interference.cancellation import Scene
from ssicd.wifi.phy.plan import plan_of


class Search(Enum):
    """The kinds of search, cheapest first."""

    CLOSE = auto()
    """As near to a known copy as others have lately been found."""
    WIDE = auto()
    DIGGING = auto()
    """Under the other frames that can be decoded."""


_DEPTHS = {Search.CLOSE: (Depth.GLANCE, Depth.FULL), Search.WIDE: (Depth.FULL,), Search.DIGGING: (Depth.DIG,)}


class CopySearches:
    """The searches for one packet. Each kind runs at most once for each radio."""

    def __init__(self, header: Header, length: int, shared: SharedState) -> None:
        self.waiter = Waiter()
        self._header = header
        self._length = length
        self._shared = shared
        self._done: set[tuple[Source, Search]] = set()

    def has_run(self, source: Source, search: Search) -> bool:
        return (source, search) in self._done

    def run(
        self, source: Source, search: Search, known: Sequence[NotedFrame]
    ) -> Generator[float, None, tuple[list[NotedFrame], Scene] | None]:
        """Yield seconds to wait for the radio, and find the copy that is nearest to the first known one.

        It is returned among the other copies of its frame, if that is an aggregate.
        """
        if self.has_run(source, search):
            return None
        reach = self._shared.reach if search is Search.CLOSE else NEAR
        found = yield from self._look(source, _DEPTHS[search], reach, known)
        self._done.add((source, search))  # only now, as news may make the packet's job begin again meanwhile
        if reach == NEAR:
            self._done.add((source, Search.WIDE))
        return found

    def _look(
        self, source: Source, depths: Sequence[Depth], reach: float, known: Sequence[NotedFrame]
    ) -> Generator[float, None, tuple[list[NotedFrame], Scene] | None]:
        locator = self._shared.locator
        rates = dict.fromkeys(rate for noted in known if (rate := noted.note.reception.rate))
        likely = [plan for rate in rates if (plan := plan_of(rate, self._length))]
        duration = max((plan.duration for plan in likely), default=0) / source.sample_rate
        yield from self.waiter.until_heard(source, known[0].air_time + reach + duration)
        time = known[0].air_time
        shortest = min((plan.duration for plan in likely), default=0)
        for depth in depths:
            candidates = yield from locator.candidates(source, time - reach, time + reach, depth, shortest)
            for candidate in sorted(candidates, key=lambda one: (one.is_faint, abs(one.time - time))):
                if found := locator.identify(candidate, [self._header], likely, self._length):
                    yield from self.waiter.until_heard(source, found.time_of_end)
                    read = locator.read(found)
                    if read and any(noted.note.header == self._header for noted in read[0]):
                        self._shared.note_skew(abs(candidate.time - time))
                        return read
                if depth is not Depth.GLANCE and not candidate.is_faint:
                    yield BREAK
        return None
