"""Keeps recent collisions, matches their frames, and decodes them against each other.

A sweep reads each frame from what the others leave, decodes it together with its twins, and takes
what is now known of it out of its collision. That bares the next chunk of the others, at both ends of
the overlap at once. So the paper's forward and backward passes meet in one decoder.
"""

from collections import Counter
from collections.abc import Callable, Generator, Hashable, Iterator
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from ssicd import native
from ssicd.wifi.interference.zigzag.collided_frame import Appearance
from ssicd.wifi.interference.zigzag.twins import find_bond, may_be_twins
from ssicd.wifi.phy.collision_watch import Collision
from ssicd.wifi.phy.frames import Frame
from ssicd.wifi.phy.ofdm import LEGACY_DATA_START
from ssicd.wifi.phy.transmitter import long_symbol

MAX_COLLISIONS = 32
MAX_SAMPLES = 12 << 17
"""Of the collisions that wait for their match, from all receivers together. A sample takes up to 64 bytes."""
MAX_FRAMES = 6
"""In one collision."""
MAX_SWEEPS = 128
KEEP_SECONDS = 0.5

_PADDING = 1024
_SAME_START = 24  # samples within which two preambles cannot be told apart
_PROGRESS = 48  # coded bits that a sweep must gain
_PATIENCE = 4  # sweeps that may gain less, where there are twins
_CLEANER = 1.5  # the factor by which its SNR must have risen, for a damaged frame to be passed on again

# Work is counted in seconds of a nominal core, so that its sum is the same on every machine and every run.
_WORK_A_VISIT, _WORK_A_SAMPLE = 4e-4, 8e-8  # to read a frame, decode it and take it out
_WORK_A_SAMPLE_SEARCHED = 4e-9
_WORK_A_COMPARISON = 2e-4


class Step(NamedTuple):
    """About a millisecond of work, and the frames that it has brought out."""

    work: float
    frames: list[tuple[Hashable, Frame]]
    """Each with the source of its collision."""


_Steps: TypeAlias = Generator[Step, None, bool]  # returns whether there is news


class Pile:
    """A collision that is being taken apart."""

    def __init__(self, collision: Collision, source: Hashable, now: float) -> None:
        assert collision.samples is not None
        self.source = source
        self.since = now
        self.origin = collision.start - _PADDING
        self.frames: list[Appearance] = []
        self.leader: Pile | None = None
        """The other pile whose sweeps have taken this one over, as their frames are twins."""
        self.counted = False
        """Whether it has been counted as a collision."""
        self._plain = {start + _PADDING: snr for start, snr in collision.passed_on.items()}
        self.length = _PADDING + len(collision.samples)
        self._samples = collision.samples
        self._passed_on: dict[Appearance, float] = {}
        self.reset()

    def reset(self) -> None:
        """Forget all that has been found in it, except what has been passed on."""
        self._plain |= {frame.start: snr for frame, snr in self._passed_on.items()}
        for frame in self.frames:
            frame.part_from_twins()
        self.frames, self._passed_on = [], {}
        power = float(np.mean(abs(self._samples.astype(np.complex128)) ** 2)) or 1.0
        self._residue = np.pad(self._samples / np.float32(power**0.5), _PADDING)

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

    def search(self, detector: native.Detector) -> _Steps:
        """Look for new preambles in the residue, and take their frames out."""
        before = len(self.frames)
        for start, frequency in detector.find_all(self._residue):
            is_new = all(abs(start - frame.start) > _SAME_START for frame in self.frames)
            if is_new and len(self.frames) < MAX_FRAMES and _PADDING // 2 < start < self.length:
                self.frames.append(frame := Appearance(self._residue, start, frequency, self.length))
                plain = (snr for at, snr in self._plain.items() if abs(start - at) <= _SAME_START)
                self._passed_on[frame] = max(plain, default=0)
                yield _visit([frame])
        yield Step(self.length * _WORK_A_SAMPLE_SEARCHED, [])
        return len(self.frames) > before

    def harvest(self, damaged_too: bool) -> Iterator[Appearance]:
        """The frames that have become whole, or at least cleaner, since they were last passed on."""
        for frame in self.frames:
            snr = np.inf if frame.whole else frame.snr * damaged_too
            if snr > _CLEANER * self._passed_on[frame]:
                self._passed_on[frame] = snr
                yield frame


class Resolver:
    """The sweeps of several collisions may take turns, step by step."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.piles: list[Pile] = []
        self._detector = native.Detector(long_symbol())

    def open(self, collision: Collision, source: Hashable, now: float) -> Pile:
        """It is kept for KEEP_SECONDS at most. The oldest make room, lone frames first."""
        self.expire(now)
        self.counts["suspected"] += 1
        self.piles.append(pile := Pile(collision, source, now))
        while len(self.piles) > MAX_COLLISIONS or sum(one.length for one in self.piles) > MAX_SAMPLES:
            self.drop(min(self.piles[:-1], key=lambda one: one.is_collision))
        return pile

    def sweeps(self, first: Pile, may_match: Callable[[Pile], bool] = lambda pile: True) -> Iterator[Step]:
        """Work on a pile, and on those with twins of its frames, until nothing more is gained.

        It ends early if another pile's sweeps take over, which would otherwise do all of it twice.
        """
        first.leader = None
        for step in self._sweeps(first, may_match):
            yield step
            if first.leader:
                return

    def second_attempt(self, first: Pile) -> Iterator[Step]:
        """If twins are left unfinished, begin again with their piles, one after another as they came.

        A false preamble or a wrong header that was taken out early can block the sweeps for good, and
        which are found depends on the order of the work.
        """
        if first not in self.piles or first.leader or not any(frame.twins for frame in first.unfinished):
            return
        piles = sorted(
            (pile for pile in self.piles if first in (pile, pile.leader)), key=lambda pile: pile.origin
        )
        for pile in piles:
            pile.reset()
        for pile in piles:
            yield from self._sweeps(pile, piles.__contains__)

    def _sweeps(self, first: Pile, may_match: Callable[[Pile], bool]) -> Iterator[Step]:
        if not first.frames and (yield from self._search(first)):
            yield self._harvest([first], damaged_too=False)
            yield from self._search(first)  # under what the first search has taken out
        # A lone damaged frame is kept too: a later copy may decode it, and so reveal a weaker frame.
        if not (first.is_collision or first.unfinished):
            self.drop(first)
        piles, best, idle, news = [first], 0.0, 0, True
        for sweep in range(MAX_SWEEPS):
            piles = [pile for pile in piles if pile in self.piles]
            yield self._harvest(piles, damaged_too=False)
            has_twins = any(frame.twins for pile in piles for frame in pile.unfinished)
            if not piles or idle > _PATIENCE * has_twins:
                break
            # Matching is expensive, so it is tried ever more seldom.
            matched = (news or sweep.bit_count() == 1) and (yield from self._match(piles, may_match))
            news = (yield from self._sweep(piles)) or matched
            known = sum(frame.known for pile in piles for frame in pile.frames)
            best, idle = max(best, known), 0 if news or known > best + _PROGRESS else idle + 1
        last = self._harvest(piles, damaged_too=True)
        for pile in piles:
            if pile.is_resolved:
                self.drop(pile)
        yield last

    def expire(self, now: float) -> None:
        for pile in [pile for pile in self.piles if now - pile.since > KEEP_SECONDS]:
            self.drop(pile)

    def drop(self, pile: Pile) -> None:
        if pile in self.piles:
            self.piles.remove(pile)
            self.counts["unresolved"] += len(pile.unfinished) * pile.is_collision
            for frame in pile.frames:
                frame.part_from_twins()

    def _search(self, pile: Pile) -> _Steps:
        found = yield from pile.search(self._detector)
        self.counts["collisions"] += pile.is_collision and not pile.counted
        pile.counted |= pile.is_collision
        return found

    def _sweep(self, piles: list[Pile]) -> _Steps:
        """Its news is another frame."""
        for pile in piles:
            if pile.is_collision and len(last := [frame for frame in pile.frames if not frame.whole]) == 1:
                last[0].bare = True
        unfinished = [frame for pile in piles for frame in pile.frames if not frame.whole]
        while unfinished:
            alike = [frame for frame in unfinished if frame is unfinished[0] or frame in unfinished[0].twins]
            unfinished = [frame for frame in unfinished if frame not in alike]
            yield Step(_visit(alike).work, self._harvest(piles, damaged_too=False).frames)
        found = False
        for pile in piles:
            found |= yield from self._search(pile)
        return found

    def _match(self, piles: list[Pile], may_match: Callable[[Pile], bool]) -> _Steps:
        """Find twins of the frames in `piles`, and add their piles to those. Its news is a pair of twins."""
        found = False
        for pile in piles:
            for other in [other for other in self.piles if other is not pile and may_match(other)]:
                for ours, theirs in product(pile.frames, other.frames):
                    taken = ours.twins.keys() & other.frames or theirs.twins.keys() & pile.frames
                    if taken or (ours.whole and theirs.whole) or not {pile, other} <= set(self.piles):
                        continue
                    bonded, comparisons = _bond(ours, theirs)
                    self.counts["matched"] += bonded
                    found |= bonded
                    if comparisons:
                        yield Step(comparisons * _WORK_A_COMPARISON, [])
                if other not in piles and any(frame.twins.keys() & other.frames for frame in pile.frames):
                    piles.append(other)
                    other.leader = piles[0]
        return found

    def _harvest(self, piles: list[Pile], damaged_too: bool) -> Step:
        frames = []
        for pile in piles:
            for frame in pile.harvest(damaged_too):
                self.counts["decoded" if frame.whole else "cleaned"] += 1
                frames += [(pile.source, one) for one in frame.frames(pile.origin)]
        return Step(0, frames)


def _visit(twins: list[Appearance]) -> Step:
    """Read each from what the other frames leave, decode them together, and take them out."""
    for frame in twins:
        frame.read()
    for frame in twins:
        frame.decode()
        frame.cancel()
    samples = sum(frame.plan.duration if frame.plan else LEGACY_DATA_START for frame in twins)
    return Step(len(twins) * _WORK_A_VISIT + samples * _WORK_A_SAMPLE, [])


def _bond(first: Appearance, second: Appearance) -> tuple[bool, int]:
    """Returns whether they are twins, and how many comparisons it took to tell.

    A header that was read under interference may be wrong, so each also tries the other's.
    """
    trials, comparisons = [(first, second, first.plan)], 0
    if not (first.plan and second.plan and first.plan.header == second.plan.header):
        trials += [(a, b, b.plan) for a, b in ((first, second), (second, first)) if a.may_borrow_header]
    for ours, theirs, plan in trials:
        if not (plan and theirs.plan) or plan.aggregated or theirs.plan.aggregated:
            continue  # a retry changes every subframe of an A-MPDU
        if not (may_be_twins(plan.coding, theirs.plan.coding) and ours.has_room_for(plan)):
            continue
        llrs = ours.llrs if plan is ours.plan else ours.demodulate(plan)[0]
        comparisons += 1
        if bond := find_bond(plan.coding, llrs, theirs.plan.coding, theirs.llrs):
            ours.adopt(plan)
            ours.llrs, ours.twins[theirs], theirs.twins[ours] = llrs, (bond, True), (bond, False)
            return True, comparisons
    return False, comparisons
