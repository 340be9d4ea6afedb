"""What all searches on one machine share: its radios, and what has been noted and found in their samples."""

from collections import Counter, deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from math import tau

from ssicd.aggregate.combining.copy import Copy
from ssicd.aggregate.combining.descrambling import Method
from ssicd.aggregate.combining.patch import Patch
from ssicd.aggregate.combining.pilots import HeaderGuesser
from ssicd.aggregate.combining.transmission import SAME_START, Source, Transmission
from ssicd.aggregate.naming import identify
from ssicd.aggregate.naming.notes import Note
from ssicd.aggregate.searching.lengths import until_silence
from ssicd.aggregate.searching.probing import Detection, is_signalled
from ssicd.aggregate.searching.sightings import Sightings
from ssicd.aggregate.searching.store import Store
from ssicd.aggregate.searching.sweep import Candidate, Sweep, sweep
from ssicd.fec import llr, scrambler
from ssicd.fec.crc import CRC_BYTES
from ssicd.fec.llr import Llrs
from ssicd.wifi.phy.formats.extent import SERVICE_BITS
from ssicd.wifi.phy.formats.ofdm import SAMPLE_RATE
from ssicd.wifi.phy.frames import DamagedFrame, Place, Reception, decibels
from ssicd.wifi.phy.plan import Plan

_KEPT_SWEEPS = 8  # as the packets of one aggregate ask for the same; each holds up to 1 MB of samples
_LEAST_WAIT, _LONGEST_WAIT = 0.0003, 0.002  # seconds between two looks at a radio that lags
_STOPPED = 0.3  # seconds of lag, at which a radio is not waited for


class SearchedRadio:
    """A source whose history is searched."""

    def __init__(self, source: Source) -> None:
        assert source.history
        self.source = source
        self.history = source.history
        self.sightings = Sightings(source.history)
        self._sweeps: deque[Sweep] = deque(maxlen=_KEPT_SWEEPS)

    def pause_for(self, time: float) -> float:
        """The seconds to wait before looking again for its samples of this time, or 0 if there is no need."""
        lag = time - self.history.newest_time
        return min(max(lag, _LEAST_WAIT), _LONGEST_WAIT) if 0 < lag < _STOPPED else 0

    def has_received(self, position: int) -> bool:
        """Whether the transmission that begins here is accounted for."""
        is_whole = self.history.whole_frames(position - 2 * SAME_START, position + 2 * SAME_START)
        return bool(is_whole) or self.sightings.is_claimed(position)

    def candidates(self, first: int, last: int, is_deep: bool) -> Generator[float, None, Sweep]:
        kept = (one for one in self._sweeps if one.first <= first and last <= one.last)
        swept = next((one for one in kept if one.is_deep == is_deep), None)
        if swept is None:
            self._sweeps.append(swept := (yield from sweep(self.history, first, last, is_deep)))
        return swept

    def demodulate(
        self, position: int, plan: Plan, frequency: float, seed: int, belief: Llrs
    ) -> Patch | None:
        """Read and claim a transmission for this node, unless some of its samples are not there."""
        place = Place(position, plan.header, frequency, 1)
        offset_hz = frequency * SAMPLE_RATE / tau
        reception = Reception(position, plan.signal.rate, None, offset_hz, plan.aggregated, place)
        transmission = Transmission(self.source, self.history.time_of(position), reception)
        transmission.is_for_us = transmission.may_be_for_us = True
        transmission.fix_seed(seed)
        transmission.believe(0, belief)
        if patch := Patch.around(transmission, 0):
            patch.reread()
            transmission.psdu, reception.snr_db = bytes(plan.coding.length), decibels(patch.scene.snr)
            self.sightings.claim(place, None)
        return patch


class Searcher:
    """Turns the receivers' notes, and what searches find, into copies and holes."""

    def __init__(self, guesser: HeaderGuesser, method: Method = Method.SRSX) -> None:
        self.guesser = guesser
        self.store = Store()
        self.counts: Counter[str] = Counter()
        self.radios: dict[Source, SearchedRadio] = {}
        self._method = method

    def follow(self, sources: Iterable[Source]) -> None:
        """Search the histories of these sources from now on."""
        self.radios = {source: self.radios.get(source) or SearchedRadio(source) for source in sources}

    def copies_of(
        self, notes: Sequence[Note], source: Source, time: float, frame: DamagedFrame | None
    ) -> Iterator[Copy]:
        """The copy or hole of each note. Unless the `frame` is given, they lie in the source's history."""
        addresses, reception = self.guesser.addresses.values(), notes[0].reception
        key = (source, reception.place.position) if reception.place and reception.aggregated else None
        if not (transmission := self.store.placed.get(key) if key else None):
            transmission = Transmission(source, time, reception, frame, self._method)
        if key:
            self.store.placed[key] = transmission
        for note in notes:
            transmission.is_for_us |= note.is_addressed_to(addresses)
            transmission.may_be_for_us |= note.may_be_for(addresses)
            yield self.sight(note.copy_in(transmission))

    def sight(self, copy: Copy) -> Copy:
        """Remember where a named copy lies."""
        radio, place = self.radios.get(copy.transmission.source), copy.transmission.reception.place
        if radio and place and copy.header:
            radio.sightings.claim(place, copy.header)
        return copy

    def read(self, radio: SearchedRadio, candidate: Candidate, match: Detection) -> list[Copy]:
        """Demodulate a transmission that a probe has found, and return the copies and holes in it."""
        position, plan = candidate.position, match.plan
        if not is_signalled(candidate, plan):
            plan = until_silence(radio.history, position, plan)
        belief = llr.flip(match.known, scrambler.sequence(match.seed, len(match.known)))
        if not (patch := radio.demodulate(position, plan, match.frequency, match.seed, belief)):
            return []
        transmission = patch.transmission
        self.counts["found_in_samples"] += 1
        first = Copy(transmission, SERVICE_BITS + 8 * plan.first_mpdu, match.start, 0, match.header)
        if match.header and not plan.aggregated:  # all about it is known, and no hard decision is needed
            return [self.sight(replace(first, end=plan.coding.length - CRC_BYTES, patch=patch))]
        copies = identify.split(transmission)
        if copies and not copies[0].header:  # the probe has needed less of it than a decoder does
            copies[: 0 if match.header else 1] = [replace(first, end=copies[0].end)]
        return [self.sight(copy) for copy in copies]
