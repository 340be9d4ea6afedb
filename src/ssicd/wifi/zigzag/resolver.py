"""Keeps recent collisions, matches their frames, and decodes them against each other.

A sweep reads each frame from what the others leave, decodes it together with its twins, and takes
what is now known of it out of its collision. That bares the next chunk of the others, at both ends of
the overlap at once. So the paper's forward and backward passes meet in one decoder.
"""

from collections import Counter, deque
from collections.abc import Iterator
from itertools import product

import numpy as np

from ssicd import native
from ssicd.wifi.collisions import Collision
from ssicd.wifi.frames import Frame
from ssicd.wifi.transmitter import long_symbol
from ssicd.wifi.zigzag.appearance import Appearance
from ssicd.wifi.zigzag.twins import find_bond, may_be_twins

MAX_COLLISIONS = 12
"""That wait for their match, from all receivers together. Each takes up to 8 MB."""
MAX_WAITING = 16
"""That have not been looked at yet."""
MAX_FRAMES = 6
"""In one collision."""
MAX_SWEEPS = 128
KEEP_SECONDS = 0.5

_PADDING = 1024
_SAME_START = 24  # samples within which two preambles cannot be told apart
_PROGRESS = 48  # coded bits that a sweep must gain
_PATIENCE = 4  # sweeps that may gain less, where there are twins
_CLEANER = 1.5  # the factor by which its SNR must have risen, for a damaged frame to be passed on again

Heard = list[tuple[str, Frame]]
"""Each with the NIC of its collision."""


class _Pile:
    """A collision that is being taken apart."""

    def __init__(self, collision: Collision, nic: str, now: float) -> None:
        self.nic = nic
        self.since = now
        self.origin = collision.start - _PADDING
        self.frames: list[Appearance] = []
        self._plain = {start + _PADDING: snr for start, snr in collision.passed_on.items()}
        self._length = _PADDING + len(collision.samples)
        power = float(np.mean(abs(collision.samples.astype(np.complex128)) ** 2)) or 1.0
        self._residue = np.pad(collision.samples / np.float32(power**0.5), _PADDING)
        self._passed_on: dict[Appearance, float] = {}

    @property
    def is_collision(self) -> bool:
        return len(self.frames) > 1

    @property
    def unfinished(self) -> list[Appearance]:
        """The frames that have a header, and are not whole."""
        return [frame for frame in self.frames if frame.plan and not frame.whole]

    @property
    def is_resolved(self) -> bool:
        """A preamble with no header is then taken for a false alarm."""
        readable = [frame for frame in self.frames if frame.plan]
        return len(readable) > 1 and all(frame.whole for frame in readable)

    def search(self, detector: native.Detector) -> bool:
        """Whether the residue shows a new preamble."""
        before = len(self.frames)
        for start, frequency in detector.find_all(self._residue):
            is_new = all(abs(start - frame.start) > _SAME_START for frame in self.frames)
            if is_new and len(self.frames) < MAX_FRAMES and _PADDING // 2 < start < self._length:
                self.frames.append(frame := Appearance(self._residue, start, frequency, self._length))
                frame.read()
                plain = (snr for at, snr in self._plain.items() if abs(start - at) <= _SAME_START)
                self._passed_on[frame] = max(plain, default=0)
                frame.decode()
                frame.cancel()
        return len(self.frames) > before

    def harvest(self, damaged_too: bool) -> Iterator[Appearance]:
        """The frames that have become whole, or at least cleaner, since they were last passed on."""
        for frame in self.frames:
            snr = np.inf if frame.whole else frame.snr * damaged_too
            if snr > _CLEANER * self._passed_on[frame]:
                self._passed_on[frame] = snr
                yield frame


class Resolver:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._detector = native.Detector(long_symbol())
        self._piles: deque[_Pile] = deque()
        self._waiting: deque[tuple[Collision, str, float]] = deque(maxlen=MAX_WAITING)
        self._work: Iterator[Heard] | None = None

    @property
    def busy(self) -> bool:
        return bool(self._work or self._waiting)

    def add(self, collision: Collision, nic: str, now: float) -> None:
        """From any thread. The oldest that waits makes room."""
        self.counts["overload"] += len(self._waiting) == MAX_WAITING
        self._waiting.append((collision, nic, now))

    def step(self) -> Heard:
        """Some milliseconds of work, if it is `busy`."""
        work, self._work = self._work or self._sweeps(*self._waiting.popleft()), None
        if (heard := next(work, None)) is None:
            return []
        self._work = work
        return heard

    def resolve(self, collision: Collision, nic: str, now: float) -> Heard:
        self.add(collision, nic, now)
        heard = []
        while self.busy:
            heard += self.step()
        return heard

    def _sweeps(self, collision: Collision, nic: str, now: float) -> Iterator[Heard]:
        self.expire(now)
        self.counts["suspected"] += 1
        newest = _Pile(collision, nic, now)
        if self._search(newest):
            self._search(newest)  # under what the first search has taken out
        # A lone damaged frame is kept too: with a twin it may come out, and bare a weaker preamble.
        if not (newest.is_collision or newest.unfinished):
            return
        if len(self._piles) == MAX_COLLISIONS:
            self._drop(min(self._piles, key=lambda pile: pile.is_collision))
        self._piles.append(newest)
        piles, best, idle, news = [newest], 0.0, 0, True
        for sweep in range(MAX_SWEEPS):
            yield self._harvest(piles, damaged_too=False)
            if idle > (_PATIENCE if any(frame.twins for pile in piles for frame in pile.unfinished) else 0):
                break
            # Matching is dear, so it is tried ever more seldom.
            matched = (news or sweep.bit_count() == 1) and self._match(piles)
            news = self._sweep(piles) or matched
            known = sum(frame.known for pile in piles for frame in pile.frames)
            best, idle = max(best, known), 0 if news or known > best + _PROGRESS else idle + 1
        yield self._harvest(piles, damaged_too=True)
        for pile in piles:
            if pile.is_resolved:
                self._drop(pile)

    def expire(self, now: float) -> None:
        """Unless it is `busy`."""
        for pile in [pile for pile in self._piles if now - pile.since > KEEP_SECONDS]:
            self._drop(pile)

    def _drop(self, pile: _Pile) -> None:
        self._piles.remove(pile)
        self.counts["unresolved"] += len(pile.unfinished) * pile.is_collision
        for frame in pile.frames:
            frame.part_from_twins()

    def _search(self, pile: _Pile) -> bool:
        before = pile.is_collision
        found = pile.search(self._detector)
        self.counts["collisions"] += pile.is_collision and not before
        return found

    def _sweep(self, piles: list[_Pile]) -> bool:
        """Returns whether it has found another frame."""
        for pile in piles:
            if pile.is_collision and len(last := [frame for frame in pile.frames if not frame.whole]) == 1:
                last[0].bare = True
        unfinished = [frame for pile in piles for frame in pile.frames if not frame.whole]
        while unfinished:
            alike = [frame for frame in unfinished if frame is unfinished[0] or frame in unfinished[0].twins]
            unfinished = [frame for frame in unfinished if frame not in alike]
            for frame in alike:
                frame.read()
            for frame in alike:
                frame.decode()
                frame.cancel()
        return sum(map(self._search, piles)) > 0

    def _match(self, piles: list[_Pile]) -> bool:
        """Find twins of the frames in `piles`, and add their piles to those. Returns whether it did."""
        found = False
        for pile in piles:
            for other in self._piles:
                for ours, theirs in product(pile.frames, other.frames) if other is not pile else ():
                    taken = ours.twins.keys() & other.frames or theirs.twins.keys() & pile.frames
                    if not taken and not (ours.whole and theirs.whole) and _bond(ours, theirs):
                        self.counts["matched"] += 1
                        found = True
                if other not in piles and any(frame.twins.keys() & other.frames for frame in pile.frames):
                    piles.append(other)
        return found

    def _harvest(self, piles: list[_Pile], damaged_too: bool) -> Heard:
        heard = []
        for pile in piles:
            for frame in pile.harvest(damaged_too):
                self.counts["decoded" if frame.whole else "cleaned"] += 1
                heard += [(pile.nic, one) for one in frame.frames(pile.origin)]
        return heard


def _bond(first: Appearance, second: Appearance) -> bool:
    """A header that was read under interference may be wrong, so each also tries the other's."""
    trials = [(first, second, first.plan)]
    if not (first.plan and second.plan and first.plan.header == second.plan.header):
        trials += [(a, b, b.plan) for a, b in ((first, second), (second, first)) if a.may_borrow_header]
    for ours, theirs, plan in trials:
        if not (plan and theirs.plan) or plan.aggregated or theirs.plan.aggregated:
            continue  # a retry changes every subframe of an A-MPDU
        if not (may_be_twins(plan.coding, theirs.plan.coding) and ours.has_room_for(plan)):
            continue
        llrs = ours.llrs if plan is ours.plan else ours.demodulate(plan)[0]
        if bond := find_bond(plan.coding, llrs, theirs.plan.coding, theirs.llrs):
            ours.adopt(plan)
            ours.llrs, ours.twins[theirs], theirs.twins[ours] = llrs, (bond, True), (bond, False)
            return True
    return False
