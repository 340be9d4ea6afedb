import pytest
from support import noisy, random_frame, spaced

from ssicd.aggregate.copy_search import CopySearches, Search
from ssicd.aggregate.locating import Locator
from ssicd.aggregate.notes import Note
from ssicd.aggregate.pilots import HeaderGuesser
from ssicd.aggregate.settings import Settings
from ssicd.aggregate.shared import SharedState
from ssicd.aggregate.store import NotedFrame, Source
from ssicd.aggregate.sweep import Depth
from ssicd.vc.header import Header
from ssicd.wifi.phy.frames import Reception
from ssicd.wifi.phy.history import History
from ssicd.wifi.phy.receiver import Receiver


def outcome(steps):
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


@pytest.mark.parametrize("depth", Depth)
def test_a_search_may_reach_beyond_the_samples_that_a_history_holds(rng, depth):
    source, locator = Source("b1", "radio", History()), Locator(HeaderGuesser({}))
    Receiver(history=source.history).feed(noisy(spaced([random_frame(rng, "54")[1]], 50_000), 8, rng))
    end = source.history.newest_time
    tails = [(end - microseconds / 1e6, end + 0.003) for microseconds in range(1, 16)]
    for since, until in [(end + 0.01, end + 0.02), (-0.02, -0.01), *tails]:
        assert outcome(locator.candidates(source, since, until, depth)) == []
    assert outcome(locator.candidates(source, 0, end + 0.003, Depth.FULL)) != []
    assert all(0 <= one.time <= end for one in outcome(locator.candidates(source, 0, end + 0.003, depth)))


def test_a_search_that_is_broken_off_does_not_count_as_done(rng):
    source, guesser = Source("b1", "radio", History()), HeaderGuesser({})
    Receiver(history=source.history).feed(noisy(spaced([random_frame(rng, "54")[1]], 100_000), 8, rng))
    searches = CopySearches(Header(1, 1), 200, SharedState(Settings(), guesser, Locator(guesser)))
    known = [NotedFrame(Note(Reception(0, None), 16, 32, 232, Header(1, 1), None, ()), Source("b2"), 0.001)]
    next(searches.run(source, Search.WIDE, known))
    assert not searches.has_run(source, Search.WIDE)
    outcome(searches.run(source, Search.WIDE, known))
    assert searches.has_run(source, Search.WIDE)
