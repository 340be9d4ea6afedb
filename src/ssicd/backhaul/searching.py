"""A remote radio's job that pursues a packet which an aggregator misses."""

from collections.abc import Callable, Iterator, Sequence

from ssicd.aggregate.combining.combiner import Step
from ssicd.aggregate.combining.copy import Copy
from ssicd.aggregate.combining.pilots import settle_seed
from ssicd.aggregate.naming.identify import STARTS
from ssicd.aggregate.scheduling.scheduler import Job
from ssicd.aggregate.searching.pursuit import Pursuit
from ssicd.aggregate.settings import Cost
from ssicd.backhaul import soft
from ssicd.backhaul.messages import Found

SEARCH_SECONDS = 0.2
"""After which a request is given up, as the samples are then gone."""


class SearchJob(Job[tuple[bytes, Found]]):
    """Answers one `Search` with the copy that it finds, and with any better reading that it then gets."""

    def __init__(
        self,
        aggregator: bytes,
        pursuit: Pursuit,
        steps: Sequence[Step],
        known: Copy | None,
        keep: Callable[[Copy], object],
        now: float,
    ) -> None:
        """`keep` takes the copies and holes that it comes across, as their packets may be asked for next."""
        self.deadline, self.cost = now + SEARCH_SECONDS, Cost.DECODING
        self._aggregator = aggregator
        self._run = _work(pursuit, steps, known, keep)

    def is_wanted(self, now: float) -> bool:
        return self.cost is not None

    def step(self, now: float) -> list[tuple[bytes, Found]]:
        self.cost, pause, found = next(self._run, (None, 0, None))
        self.ready_at = now + pause
        return [(self._aggregator, found)] if found else []


def _work(
    pursuit: Pursuit, steps: Sequence[Step], copy: Copy | None, keep: Callable[[Copy], object]
) -> Iterator[tuple[Cost, float, Found | None]]:
    """Yield the cost of what comes next, the seconds until then, and any answer."""
    pursuit.look()
    run = pursuit.run(steps)
    while not copy and ((pause := next(run, None)) is not None or pursuit.found):
        found, pursuit.found = pursuit.found, []
        for other in found:
            keep(other)
        if not (copy := next((one for one in found if one.header in pursuit.want.headers), None)):
            yield pursuit.cost, pause or 0, None
    if not (copy and copy.start in STARTS and copy.transmission.load()):
        return
    settle_seed(copy)
    if readings := copy.transmission.readings:
        yield Cost.CANCELLING, 0, _found(copy)
    if steps[-1].cost > Cost.DECODING:
        pursuit.take([copy])
        pursuit.look()
        yield from ((pursuit.cost, pause, None) for pause in pursuit.run(steps))
        copy.patch = None
        if longer := next((one for one in pursuit.found if one.header == copy.header), None):
            copy, readings = longer, 0
    if copy.transmission.readings > readings or not readings:
        yield Cost.ADDING, 0, _found(copy)


def _found(copy: Copy) -> Found:
    assert copy.header
    return Found(copy.header, copy.start, copy.transmission.mask.seed, soft.to_message(0, copy.frame))
