"""The one search for copies, whichever sign has shown that a packet is missing and wherever the samples are.

A `Want` says what is sought. Each radio narrows it to the stretch between the packet's neighbours there.
The search looks into the holes of that stretch, and sweeps it outwards from the likeliest time.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile

from ssicd.aggregate.combining.combiner import Combiner
from ssicd.aggregate.combining.copy import Copy
from ssicd.aggregate.combining.decoders import clip_to_int8
from ssicd.aggregate.combining.pilots import certain_bits
from ssicd.aggregate.combining.transmission import Source
from ssicd.aggregate.naming.holes import locate
from ssicd.aggregate.naming.joint_header import name_together
from ssicd.aggregate.searching.lengths import plan_with_room, stated_length
from ssicd.aggregate.searching.probing import Probe, plan_from_signal_fields
from ssicd.aggregate.searching.searcher import SearchedRadio, Searcher
from ssicd.aggregate.searching.sweep import HEAD_SAMPLES, Candidate
from ssicd.aggregate.searching.want import Portion, Stretch, Want
from ssicd.aggregate.settings import BREAK, STALL
from ssicd.fec.llr import Llrs
from ssicd.vc.header import Header
from ssicd.wifi.phy.plan import Plan

MAX_PROBED = 4
"""The most VC headers that a preamble is tested for. With more, any frame for this node counts too."""
MAX_HOLES = 8
"""The most holes that one look finds worth a comparison."""
MOST_WAITING = 0.02
"""The seconds for which one pursuit waits for radios that lag, in all. A stream may have paused."""

_TOGETHER = 0.0005  # seconds within which the preambles of different radios may be those of one packet


class Pursuit(Combiner):
    """A `Combiner` that also looks for more copies. Its owner takes those from `found`, and files them."""

    def __init__(
        self,
        searcher: Searcher,
        want: Want,
        verify: Callable[[bytes], bool] = lambda _: False,
        guess: Callable[[int], Llrs] | None = None,
    ) -> None:
        super().__init__(certain_bits(want.headers[0] if want.headers else None), verify, guess)
        self.searcher = searcher
        self.want = want
        self.found: list[Copy] = []
        """Copies of any packet, and holes."""
        self.holes: list[Copy] = []
        """Those that may hide a wanted packet, and have not been compared with what is now known of it."""
        self.stretches: dict[Source, Stretch] = {}
        """Of the radios that have given no copy."""
        self._patience = MOST_WAITING
        self._compared: set[Hashable] = set()
        self._nameless: list[Copy] = []

    def wait_for(self, radio: SearchedRadio, time: Callable[[], float]) -> Iterator[float]:
        """Yield seconds to wait, until the radio has received the samples of this time."""
        while self._patience > 0 and (pause := radio.pause_for(time())):
            self._patience -= pause
            yield pause

    def look(self) -> None:
        """Bring the stretches and holes up to date with what the radios have heard."""
        served, want = {copy.transmission.source for copy in self.copies}, self.want
        radios = (radio for source, radio in self.searcher.radios.items() if source not in served)
        self.stretches = {one.source: self.stretches.get(one.source) or Stretch(one) for one in radios}
        for stretch in self.stretches.values():
            stretch.narrow(want)
        recent = takewhile(self._is_recent, reversed(self.searcher.store.holes) if want.headers else ())
        holes = filter(self._may_hide, recent)
        self.holes = sorted(holes, key=lambda hole: abs(hole.transmission.time - want.time))[:MAX_HOLES]

    def forget(self) -> None:
        super().forget()
        self.found, self.holes, self._compared, self._nameless = [], [], set(), []

    def _is_recent(self, hole: Copy) -> bool:
        """Time is no guide for a frame that brings its own bits, as only that of its report is known."""
        return hole.transmission.time > self.want.since - STALL or not hole.transmission.reception.place

    def _may_hide(self, hole: Copy) -> bool:
        transmission = hole.transmission
        if transmission.source in self.searcher.radios and (place := transmission.reception.place):
            stretch = self.stretches.get(transmission.source)
            if not (stretch and stretch.may_hold(place.position)):
                return False
        is_new = (hole, bool(self.copies)) not in self._compared
        return is_new and all(copy.transmission is not transmission for copy in self.copies)

    def compare(self, hole: Copy) -> None:
        """Look into a hole for each wanted packet."""
        self.holes.remove(hole)
        self._compared.add((hole, bool(self.copies)))
        if not (hole in self.searcher.store.holes and hole.transmission.load()):
            return
        self.searcher.store.hold(hole.transmission, hole)
        for header in self.want.headers:
            believed = clip_to_int8(self.posterior) if self.copies else certain_bits(header)
            if copy := locate(hole, header, believed):
                self.searcher.counts["matched_to_twin" if self.copies else "seed_from_pilots"] += 1
                self.found.append(self.searcher.sight(copy))
                if not hole.transmission.reception.aggregated:
                    self.searcher.store.fill(hole)

    def cut_short(self) -> tuple[Copy, ...]:
        """The copies in the radios' samples whose guessed length the frame's stamp disproves."""
        length, radios = stated_length(self.posterior), self.searcher.radios
        short = (one for one in self.copies if one.length < length)
        return tuple(one for one in short if one.transmission.plan and one.transmission.source in radios)

    def lengthen(self) -> Iterator[float]:
        """Read the copies that are cut short again, for as long as the frame's stamp says."""
        length, short = stated_length(self.posterior), self.cut_short()
        self.want, self.stretches = self.want._replace(length=length), {}  # a twin may have been refused
        for copy in short:
            yield from self._read_again(copy, length)
        self.look()
        yield BREAK

    def _read_again(self, copy: Copy, length: int) -> Iterator[float]:
        old, plan = copy.transmission, plan_with_room(copy, length)
        radio, place = self.searcher.radios[old.source], old.reception.place
        if not (place and plan):
            return
        yield from self.wait_for(radio, partial(radio.history.time_of, place.position + plan.duration))
        if patch := radio.demodulate(place.position, plan, place.frequency, old.mask.seed, old.belief()):
            end = copy.start + length
            self.found.append(replace(copy, transmission=patch.transmission, end=end, patch=patch))

    def sweep(self, portions: Sequence[Portion]) -> Iterator[float]:
        """Sweep these portions, and test the preambles in them, likeliest first."""
        candidates: dict[Candidate, SearchedRadio] = {}
        ends = []
        for stretch, first, last, is_deep in portions:
            swept = yield from stretch.radio.candidates(first, last, is_deep)
            near = (
                one for one in swept.candidates if first - HEAD_SAMPLES < one.position < last + HEAD_SAMPLES
            )
            candidates |= dict.fromkeys(near, stretch.radio)
            ends.append(swept.last)
        for candidate in sorted(candidates, key=lambda one: -one.score):
            if not candidates[candidate].sightings.is_claimed(candidate.position):
                yield from self._test(candidate, candidates)
        for nameless, header in name_together(self._nameless).items():
            self._nameless.remove(nameless)
            self.searcher.store.fill(nameless)
            self.found.append(self.searcher.sight(replace(nameless, header=header)))
        for portion, end in zip(portions, ends, strict=True):
            portion.stretch.note_swept(portion, end)

    def _test(self, candidate: Candidate, radios: Mapping[Candidate, SearchedRadio]) -> Iterator[float]:
        """Probe one of these candidates, and read its frame if that is wanted."""
        want, radio, position = self.want, radios[candidate], candidate.position
        likely = radio.sightings.recent_plans()
        if not want.length and (plan := _plan_with_other_radios(candidate, radios)):
            likely.insert(0, plan)
        headers: list[Header | None] = [*want.headers[:MAX_PROBED]]
        if not 0 < len(want.headers) <= MAX_PROBED:
            headers.append(None)
        probe = Probe(self.searcher.guesser, radio.source.nic, headers, want.length, want.rates)
        if match := probe.test(candidate, likely):
            yield from self.wait_for(radio, partial(radio.history.time_of, position + match.plan.duration))
            if not radio.has_received(position):
                self.found += (copies := self.searcher.read(radio, candidate, match))
                self._nameless += [copy for copy in copies if copy.start and not copy.header]
        if match or not candidate.is_faint:
            yield BREAK


def _plan_with_other_radios(own: Candidate, radios: Mapping[Candidate, SearchedRadio]) -> Plan | None:
    """The signal fields that several radios heard at about the same time may decode together."""
    time = radios[own].history.time_of(own.position)
    apart = {one: abs(radio.history.time_of(one.position) - time) for one, radio in radios.items()}
    nearest = {
        radios[one]: one for one in sorted(apart, key=lambda one: -apart[one]) if apart[one] <= _TOGETHER
    }
    return plan_from_signal_fields(list(nearest.values())) if len(nearest) > 1 else None
