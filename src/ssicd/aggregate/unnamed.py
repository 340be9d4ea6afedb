"""The job that looks for missing packets of which no copy has a readable VC header."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence

from ssicd.aggregate import identify, sweep
from ssicd.aggregate.joint_header import name_together
from ssicd.aggregate.locating import Candidate, Found, Waiter, plan_from_signal_fields
from ssicd.aggregate.scheduler import Job, Stage
from ssicd.aggregate.separation import IF_SHARED, RULED_OUT
from ssicd.aggregate.settings import Mode
from ssicd.aggregate.shared import Finding, HeaderFound, OutOfCopies, SharedState, Sought
from ssicd.aggregate.store import NotedFrame, Source
from ssicd.aggregate.sweep import Depth
from ssicd.vc.header import Header
from ssicd.wifi.interference.cancellation import Scene
from ssicd.wifi.phy.collision import Collision

MAX_SEARCHED = 0.2
"""The most seconds of samples that one job searches. A history holds little more."""

_PROMPT_SLICES = 5  # that get a first glance; a longer stretch is not searched under other frames
_PROMPT_CANDIDATES = 3  # of one search; the others are mostly strangers, and must not delay fresh packets
_GUESS_WAITS = 0.1  # seconds for which packets that are missed later still come before a guess
_TOGETHER = 0.0005  # seconds within which the preambles of different radios may be those of one packet


class UnnamedPackets(Job[Finding]):
    """Looks for packets that are missing from a stretch of time, but that no copy names.

    It searches the radios' samples for the expected VC headers if those are known, and otherwise for any
    frame that is addressed to this node. It also tries the damaged frames that were reported without one.
    """

    def __init__(
        self,
        window: tuple[float, float],
        are_missing: Callable[[], bool],
        unnamed_headers: Callable[[], Sequence[Header] | None],
        shared: SharedState,
        now: float,
        searched: tuple[float, float],
        *,
        hold: float | None = None,
        collisions: bool = True,
        is_guess: bool = False,
    ) -> None:
        """`unnamed_headers` gives the headers that no copy has named yet, or None if they are not known.

        Once all are named, their own jobs look for further copies, and only collisions are left to this one.
        The samples are searched in the `searched` stretch of time, and then the `collisions` in the window.
        If it `is_guess` that any packet was sent, all packets that are known to be missing come first.
        The job first waits `hold` seconds for good copies, or else as long as a damaged copy would.
        """
        self.window = window
        self.opened = now
        self.deadline = now + shared.settings.expiry + _GUESS_WAITS * is_guess
        self.stage = Stage.REFINE if is_guess else Stage.FIND
        self._prompt_slices = 0 if is_guess else _PROMPT_SLICES
        self.ready_at = now + (shared.hold if hold is None else hold)
        self._are_missing = are_missing
        self._unnamed_headers = unnamed_headers
        self._shared = shared
        self._searched = searched
        self._collisions = collisions
        self._waiter = Waiter()
        self._scenes: dict[NotedFrame, Scene] = {}  # of the last frame read, for its packet's job
        self._steps = self._look()

    def doubt(self, source: Source, collision: Collision, start: float, end: float) -> int:
        if self._shared.settings.mode is Mode.JOINT and source in self._shared.locator.radios:
            return RULED_OUT if self._are_named else IF_SHARED
        return 3 if self._are_named else 1

    def is_wanted(self, now: float) -> bool:
        return self._are_missing()

    def step(self, now: float) -> list[Finding]:
        is_worth_it = self._shared.settings.mode is Mode.JOINT and not self._are_named
        if is_worth_it and (found := next(self._steps, None)) is not None:
            if isinstance(found, float):
                self.ready_at = now + found
                return []
            return [HeaderFound(noted, self.opened, self._scenes.pop(noted, None)) for noted in found]
        self.stage, self._scenes = None, {}
        return (
            [OutOfCopies(self, list(map(Sought, self._unnamed_headers() or ())))] if self._collisions else []
        )

    def close(self, now: float) -> list[Finding]:
        self._scenes, self._steps = {}, iter(())  # which refer back to this job, and hold samples
        return []

    @property
    def _are_named(self) -> bool:
        return self._unnamed_headers() == []

    def _look(self) -> Iterator[list[NotedFrame] | float]:
        """Yield after each piece of work the frames whose headers it has found, or else seconds to wait."""
        shared, (since, until) = self._shared, self.window
        for source in shared.locator.radios:  # one that lags may yet bring the packets whole
            yield from self._waiter.until_heard(source, self._searched[1])
        unnamed = [noted for noted in reversed(shared.store.unnamed) if since <= noted.time <= until]
        yield from self._examine_all(noted for noted in unnamed if noted.source not in shared.locator.radios)
        if shared.locator.radios:
            slices = self._slices()
            self.stage = max(self.stage or 0, Stage.DECODE)
            for first, last in slices[: self._prompt_slices]:
                yield from self._search(first, last, Depth.GLANCE)
            self.stage = Stage.REFINE
            yield []
            for first, last in slices:
                yield from self._search(first, last, Depth.FULL)
            yield from self._examine_all(unnamed)  # the search leaves out aggregates
            if shared.settings.collisions and len(slices) <= self._prompt_slices and self._unnamed_headers():
                self.stage = Stage.SEPARATE
                yield []
                for first, last in slices:
                    yield from self._search(first, last, Depth.DIG)

    def _slices(self) -> list[tuple[float, float]]:
        """The stretch to search, in pieces that overlap. It leaves out a pause of all radios at its start."""
        since, until = max(self._searched[0], self._searched[1] - MAX_SEARCHED), self._searched[1]
        histories = (radio.history for radio in self._shared.locator.radios if radio.history)
        resumed = min(history.time_of(max(history.position_at(since), 0) + 1) for history in histories)
        since = min(max(since, resumed), until)
        pieces = [(first - _TOGETHER / 2, last + _TOGETHER / 2) for first, last in sweep.slices(since, until)]
        # The ends are taken by the packets before and after, and a steady sender's lies in the middle.
        return sorted(pieces, key=lambda one: abs(sum(one) - since - until))

    def _examine_all(self, frames: Iterable[NotedFrame]) -> Iterator[list[NotedFrame]]:
        for noted in frames:
            if not noted.examined and noted in self._shared.store.unnamed:
                noted.examined = True
                if noted.note.may_be_for(self._shared.guesser.addresses.values()):
                    yield self._examine(noted)

    def _examine(self, noted: NotedFrame) -> list[NotedFrame]:
        whole = noted.load(self._shared.settings.descrambler)
        self._shared.store.hold(noted)
        if not (whole and (found := identify.find_by_pilots(whole, self._shared.guesser))):
            return []
        header, copy = found
        self._shared.store.unnamed.remove(noted)
        self._shared.store.release(noted)
        noted.note = noted.note._replace(header=header, start=copy.start, seed=copy.mask.seed)
        return [noted]

    def _search(self, since: float, until: float, depth: Depth) -> Iterator[list[NotedFrame] | float]:
        locator, candidates = self._shared.locator, list[Candidate]()
        for source in locator.radios:
            duration = locator.shortest_recent_frame(source)
            candidates += yield from locator.candidates(source, since, until, depth, duration)
            yield []
        nameless: list[NotedFrame] = []
        for rank, candidate in enumerate(sorted(candidates, key=lambda one: -one.score)):
            if rank == _PROMPT_CANDIDATES:
                self.stage = max(self.stage or 0, Stage.REFINE)
            if locator.is_claimed(candidate.source, candidate.position):
                continue
            together = _with_nearest_of_others(candidate, candidates)
            joint = plan_from_signal_fields(together) if len(together) > 1 else None
            found = locator.identify(candidate, self._unnamed_headers() or (), [joint] if joint else [])
            frames = (yield from self._read(found)) if found else []
            nameless += [noted for noted in frames if not noted.note.header]
            if not candidate.is_faint or frames:
                yield [noted for noted in frames if noted.note.header]
        yield from name_together(nameless)

    def _read(self, found: Found) -> Generator[float, None, list[NotedFrame]]:
        yield from self._waiter.until_heard(found.candidate.source, found.time_of_end)
        if not (read := self._shared.locator.read(found)):
            return []
        self._shared.counts["found_in_samples"] += 1
        frames, scene = read
        self._scenes = {frames[0]: scene} if found.is_alone else {}
        return frames


def _with_nearest_of_others(own: Candidate, candidates: Sequence[Candidate]) -> list[Candidate]:
    """The candidate, and of each other radio the one that is nearest to it in time, if it is near."""
    near = sorted(
        (one for one in candidates if abs(one.time - own.time) <= _TOGETHER),
        key=lambda one: -abs(one.time - own.time),
    )
    return list({one.source: one for one in [*near, own]}.values())
