"""Holds the copies of one frame, and takes the cheapest step that has something new to work on."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ssicd.aggregate.combining.copy import Copy
from ssicd.aggregate.combining.patch import Patch
from ssicd.aggregate.settings import BREAK, Cost
from ssicd.fec.llr import LLR_MAX, Llrs, Sums

_PROGRESS = 0.85  # a decoding counts as progress if it leaves less than this share of the least doubt so far
_SPARE_BYTES = 8  # that may follow a frame in a copy, such as an FCS and padding


class Step(NamedTuple):
    """One thing that can be done towards a frame. Both functions take the `Combiner`."""

    name: str
    cost: Cost
    need: Callable[[Any], Hashable]
    """Stands for what it would work on. The step is due if that is true, and has changed since it ran."""
    run: Callable[[Any], Iterator[float]]
    """Does the work, and yields the seconds for which it wants to pause."""


class Combiner:
    """The evidence on one frame. It ends with the first guess that `verify` accepts."""

    def __init__(
        self, known: Llrs, verify: Callable[[bytes], bool], guess: Callable[[int], Llrs] | None = None
    ) -> None:
        """`known` are the frame's first bits. `guess` extends them with likely ones, given its length."""
        self.known = known
        self.copies: list[Copy] = []
        self.length = 0
        """The frame's length in bytes, as far as the copies show it."""
        self.posterior: Sums = known.astype(np.int16)
        """What the last decoding of all copies has made of the frame."""
        self.result: tuple[str, bytes] | None = None
        """The name of the method that has given the frame, and the frame."""
        self.cost = Cost.ADDING
        """That of the step which `run` is taking or about to take."""
        self.changes = 0
        """Counts the changes to the set of copies."""
        self.progress = 0
        """Counts the decodings that have left markedly less doubt than any before."""
        self.idle_rounds = 0
        """The rounds of cancellation since the last progress."""
        self.is_guessing = False
        """Whether likely bits count as known. Each set of copies is first tried without them."""
        self._verify = verify
        self._guess = guess
        self._least_doubt = inf
        self._done: dict[str, Hashable] = {}

    @property
    def usable(self) -> list[Copy]:
        """The copies that hold all of the frame."""
        return [copy for copy in self.copies if copy.length >= self.length]

    @property
    def patches(self) -> list[Patch]:
        return [copy.patch for copy in self.copies if copy.patch]

    def prior(self, length: int) -> Llrs:
        head = self._guess(length) if self._guess and self.is_guessing else self.known
        return np.concatenate([head, np.zeros(8 * length - len(head), np.int8)])

    def take(self, copies: Iterable[Copy]) -> None:
        """Work on these copies from now on. They must be loaded."""
        if (copies := list(copies)) != self.copies:
            self.copies, self.length = copies, _likeliest_length(copies) if copies else 0
            self.changes += 1
            self.is_guessing, self._least_doubt = False, inf

    def forget(self) -> None:
        """Let go of all that takes memory, and of the owner's functions."""
        self.copies, self.posterior, self._done = [], self.posterior[:0].copy(), {}
        self._verify, self._guess = lambda _: False, None

    def conclude(self, posterior: Sums) -> None:
        """Keep the outcome of a decoding of all copies."""
        self.posterior = posterior
        if (doubt := doubt_of(posterior)) < _PROGRESS * self._least_doubt:
            self.progress += 1
            self.idle_rounds = 0
        self._least_doubt = min(doubt, self._least_doubt)

    def propose(self, way: str, frame: bytes) -> bool:
        """Check a guess at the frame, and return whether it is the result."""
        if self._verify(frame):
            self.result = way, frame
        return self.result is not None

    def run(self, steps: Sequence[Step]) -> Iterator[float]:
        """Take steps until there is a result or none is due, always the first in the list that is.

        It pauses before any but the cheapest steps. It may be dropped at a pause, and a new run then takes an
        unfinished step again.
        """
        while not self.result and (step := next(filter(self._new_need, steps), None)):
            self.cost = step.cost
            if step.cost > Cost.ADDING:
                yield BREAK
            yield from self.take_step(step)

    def take_step(self, step: Step) -> Iterator[float]:
        """Take this step, if it is due."""
        if need := self._new_need(step):
            yield from step.run(self)
            self._done[step.name] = need

    def _new_need(self, step: Step) -> Hashable:
        """What the step would work on, unless it has done so already."""
        return (need := step.need(self)) and need != self._done.get(step.name) and need


def doubt_of(posterior: Sums) -> int:
    """How far the LLRs fall short of being sure, summed over all bits."""
    return int(np.maximum(LLR_MAX // 2 - abs(posterior), 0).sum())


def _likeliest_length(copies: Sequence[Copy]) -> int:
    """A slightly shorter length wins the vote. A much shorter one is wrong, and must not cut the others."""
    votes = Counter(copy.length for copy in copies)
    shortest_of_most = min(votes, key=lambda length: (-votes[length], length))
    return min(length for length in votes if length > shortest_of_most - _SPARE_BYTES)
