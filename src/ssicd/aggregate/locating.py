"""Cooperative detection: finds copies in the radios' kept samples with what is known of them.

A radio's receiver must find a frame, read its signal field and learn its scrambler's seed, all by itself.
Here a matched filter proposes preambles far below that receiver's threshold. Rate and length come from the
other copies or from recent frames, and a frame counts as found if, under one of the 127 seeds, it shows the
bits that it must begin with: its address, the LLC header and perhaps the VC header.
"""

from collections import defaultdict, deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import inf, tau
from typing import NamedTuple

import numpy as np

from ssicd import native
from ssicd.aggregate.identify import MIN_MPDU
from ssicd.aggregate.notes import Note
from ssicd.aggregate.pilots import CERTAIN, LLC, HeaderGuesser
from ssicd.aggregate.store import SAME_START, NotedFrame, Source
from ssicd.aggregate.subframes import split_aggregate
from ssicd.aggregate.sweep import LEAD, Depth, Sweep, sweep
from ssicd.fec import convolutional, llr, scrambler
from ssicd.fec.crc import CRC_BYTES
from ssicd.fec.llr import Llrs
from ssicd.vc.frame import OVERHEAD
from ssicd.vc.header import HEADER_BYTES, Header, HeaderEncoder
from ssicd.wifi.interference.cancellation import Scene, demodulate
from ssicd.wifi.interference.layers import LOOK_BACK, MARGIN, Layer
from ssicd.wifi.mac import ampdu
from ssicd.wifi.phy import ofdm, signal
from ssicd.wifi.phy.extent import SERVICE_BITS
from ssicd.wifi.phy.frames import Place, Reception, SoftField, SoftFrame, decibels
from ssicd.wifi.phy.header import TURNABLE_SYMBOLS
from ssicd.wifi.phy.layout import header_layout
from ssicd.wifi.phy.model import can_model
from ssicd.wifi.phy.ofdm import SAMPLE_RATE, Samples
from ssicd.wifi.phy.plan import Plan, plan_for, plan_of
from ssicd.wifi.phy.rates import Rate

MAX_CANDIDATES = 16
"""The most preambles that one search of one radio's samples proposes."""

# Evidence is the log-likelihood ratio of the known bits against random ones, in nats. Chance reaches E once
# in e^E trials, and a search makes some thousands, of seeds, plans and preambles.
_LEAST_EVIDENCE = 13
_LEAST_HEADER_EVIDENCE = 4  # of the VC header alone, which tells a packet from its neighbours
_MOST_SIGNAL_DOUBT = 14  # by which the signal field may favour another plan
_MOST_SIGNAL_ERRORS = 2  # among the 48 coded bits of a signal field that is trusted
_FAINT_SCORE, _LEAST_FAINT_FIT = 25, 0  # noise gets near this score
_PROBE_ROUNDS = 1
_LEAST_PROBE_SYMBOLS = 11
_MAC_HEADERS = (24, 26)  # bytes, without and with a QoS field
_RECENT_PLANS, _RECENT_POSITIONS = 3, 1024
_GHOST_REACH = 400  # samples within which other training fields look a little like a preamble
_LEAST_WAIT, _MOST_WAIT, _STOPPED = 0.0005, 0.02, 0.3  # seconds, for the samples of a radio that lags
_CLAIM_SLOT = 64  # samples; claimed positions are indexed by these
_EARLIEST, _LATEST = 200, 120  # samples by which the matched filter reaches out of its stretch


@dataclass(eq=False)
class Candidate:
    """A place in a radio's history where a preamble seems to begin."""

    source: Source
    position: int
    time: float
    frequency: float
    """The carrier offset, in radians a sample."""
    score: float
    """How well the long training field matches; see native/phy/preamble_search.hpp."""
    samples: Samples
    """As [antenna, sample], from just before the preamble on, with whatever the sweep has subtracted."""
    antenna: int
    """The one that shows the preamble best."""

    @property
    def is_faint(self) -> bool:
        return self.score < _FAINT_SCORE

    @cached_property
    def signal_field(self) -> tuple[int, Llrs]:
        """Which of the symbols after the training are turned, as in an HT frame, and their LLRs."""
        turned, soft = native.demodulate_header(
            self.samples[self.antenna], LEAD, self.frequency, header_layout()
        )
        return turned, np.frombuffer(soft, np.int8)

    def read_head(self, plan: Plan, symbols: int) -> tuple[Llrs, float]:
        """The channel LLRs of at least so many symbols as this plan has them, and the carrier offset."""
        coding = plan.coding
        symbols = min(symbols + symbols % 2 * coding.rate.stbc, coding.symbols)
        if not can_model(plan):
            return demodulate(self.samples[:, LEAD:], plan, self.frequency, symbols)[0], self.frequency
        layer = Layer(plan, LEAD, self.frequency, symbols, _PROBE_ROUNDS)
        return layer.read(self.samples[self.antenna], None), layer.model.frequency


class Found(NamedTuple):
    """A candidate that has turned out to be a VC frame for this node."""

    candidate: Candidate
    plan: Plan
    start: int
    end: int
    """The bytes of the MPDU that hold the VC frame. They take in any padding unless its length was known."""
    seed: int
    frequency: float
    header: Header | None
    """The VC header, if it is one of those that were looked for."""
    is_alone: bool = False
    """Whether no other MPDU can follow it."""

    @property
    def time_of_end(self) -> float:
        return self.candidate.time + self.plan.duration / self.candidate.source.sample_rate


def plan_from_signal_fields(candidates: Sequence[Candidate]) -> Plan | None:
    """Decode the sum of the signal fields of what may be copies of one frame."""
    turns, fields = zip(*(candidate.signal_field for candidate in candidates), strict=True)
    turned = sum(
        1 << bit for bit in range(TURNABLE_SYMBOLS) if 2 * sum(turn >> bit & 1 for turn in turns) > len(turns)
    )
    total = llr.saturate(llr.add(fields)) if len(fields) > 1 else fields[0]
    plan = plan_for(native.decode_header(turned, total))
    return plan if isinstance(plan, Plan) else None


class Locator:
    """Searches the histories of the radios on this machine, and remembers which frames are accounted for."""

    def __init__(self, guesser: HeaderGuesser) -> None:
        self.radios: Sequence[Source] = ()
        """Those that have a history. The owner may replace them at any time."""
        self.guesser = guesser
        self._plans: defaultdict[str, deque[Plan]] = defaultdict(lambda: deque(maxlen=_RECENT_PLANS))
        self._last_sweeps: dict[str, Sweep] = {}
        self._claimed: defaultdict[str, dict[int, int]] = defaultdict(dict)

    def learn(self, nic: str, place: Place | None) -> None:
        """Remember the rate and length of a frame for this node, as the next are likely to share them."""
        plans = self._plans[nic]
        if place and isinstance(plan := plan_for(place.header), Plan) and plan not in plans:
            plans.append(plan)

    def shortest_recent_frame(self, source: Source) -> int:
        """The samples in the shortest of the recent frames for this node, or 0 if there are none."""
        return min((plan.duration for plan in self._plans[source.nic]), default=0)

    def claim(self, source: Source, position: int) -> None:
        """Mark the frame at this position as belonging to a known packet, so that no search proposes it."""
        claimed = self._claimed[_key(source)]
        claimed[position // _CLAIM_SLOT] = position
        if len(claimed) > _RECENT_POSITIONS:
            del claimed[next(iter(claimed))]

    def is_claimed(self, source: Source, position: int) -> bool:
        claimed, slot = self._claimed[_key(source)], position // _CLAIM_SLOT
        return any(
            abs(position - claimed.get(near, -inf)) <= SAME_START for near in (slot - 1, slot, slot + 1)
        )

    def candidates(
        self, source: Source, since: float, until: float, depth: Depth, duration: int = 0
    ) -> Generator[float, None, list[Candidate]]:
        """The likeliest preambles that begin in this stretch of time, best first.

        `duration` is the least number of samples that their frames can last. Long work yields a BREAK.
        """
        history = source.history
        assert history
        first, last = history.position_at(since), history.position_at(until)
        if last <= first:
            return []
        # A search for any packet is mostly followed by one for the other copies of the packet that it found.
        swept = self._last_sweeps.get(_key(source))
        if not (swept and swept.covers(first, last, depth, duration)):
            swept = self._last_sweeps[_key(source)] = yield from sweep(history, first, last, depth, duration)
        whole, candidates = history.whole_frames(first - MARGIN, last + MARGIN), []
        for score, position, frequency, antenna in swept.preambles:
            if not first - _EARLIEST <= position <= last + _LATEST or self.is_claimed(source, position):
                continue
            if all(abs(position - one) > _GHOST_REACH for one in whole):
                rest, time = swept.samples[:, position - swept.origin - LEAD :], history.time_of(position)
                candidates.append(Candidate(source, position, time, frequency, score, rest, antenna))
        return candidates[:MAX_CANDIDATES]

    def identify(
        self,
        candidate: Candidate,
        headers: Sequence[Header],
        likely: Iterable[Plan] = (),
        length: int | None = None,
    ) -> Found | None:
        """Test whether a candidate is a copy with one of these VC headers, or with any if none is given.

        `likely` are plans that other copies have, and `length` is that of the VC frame if it is known. An
        aggregate for this node also counts if it has room for such a copy behind another packet's.
        """
        aggregate = None
        for plan, start in self._hypotheses(candidate, likely, length):
            has_room = _has_room_after(plan, start + (length or OVERHEAD))
            sought = [*headers, None] if has_room or not headers else headers
            found = self._probe(candidate, plan, start, sought)
            if found and (found.header or not headers):
                end = start + length if length else found.end
                return found._replace(end=end, is_alone=not has_room)
            aggregate = aggregate or found
        return aggregate

    def read(
        self, found: Found, clean: bool = False, cancel: bool = False
    ) -> tuple[list[NotedFrame], Scene] | None:
        """Demodulate a found frame, and give the copies in it. It is None if the samples are not all there.

        802.11b is always subtracted first. For `clean` and `cancel`, see the methods of `Scene`.
        """
        candidate, plan = found.candidate, found.plan
        if not (scene := scene_at(candidate.source, candidate.position, plan, found.frequency)):
            return None
        known = self._known_bits(candidate.source.nic, plan, found.start, found.header)
        prior = np.zeros(plan.coding.payload_bits, np.int8)
        prior[: len(known)] = llr.flip(known, scrambler.sequence(found.seed, len(known)))
        llrs = scene.read(coded := plan.coding.encode_soft(prior))
        for improve in [scene.clean] * clean + [scene.cancel] * cancel:
            llrs = scene.read(coded) if improve(coded) else llrs
        field = SoftField(plan.coding, llrs)
        place = Place(candidate.position, plan.header, found.frequency, 1)
        offset_hz = found.frequency * SAMPLE_RATE / tau
        reception = Reception(
            candidate.position, plan.signal.rate, decibels(scene.snr), offset_hz, plan.aggregated, place
        )
        offset = SERVICE_BITS + 8 * plan.first_mpdu
        note = Note(reception, offset, found.start, found.end, found.header, found.seed, ())
        frame = SoftFrame(bytes(found.end + CRC_BYTES), reception, field, offset)  # no hard decision is made
        noted = NotedFrame(note, candidate.source, candidate.time, frame)
        return [noted] if found.is_alone else split_aggregate(noted), scene

    def _hypotheses(
        self, candidate: Candidate, likely: Iterable[Plan], length: int | None
    ) -> Iterator[tuple[Plan, int]]:
        """Plans that the signal field allows, likeliest first, each with the place of the VC frame."""
        nic, field = candidate.source.nic, candidate.signal_field[1]
        expected = [*likely, *self._plans[nic]]
        if length:
            rates = dict.fromkeys(plan.signal.rate for plan in expected)
            # A sender may pad these as it likes, so their recent lengths stay likely.
            padded = [plan for plan in expected if plan.signal.rate.always_aggregates]
            expected = padded + [
                plan
                for rate in rates
                for start in self._starts(nic, rate)
                if (plan := plan_of(rate, start + length + CRC_BYTES))
            ]
        own = None if candidate.is_faint else plan_from_signal_fields([candidate])
        agreements = {
            plan: field[: len(signs := _signal_signs(plan.header[1]))] * signs
            for plan in [*expected, own]
            if plan
        }
        fits = {plan: llr.evidence(agreeing) for plan, agreeing in agreements.items()}
        if candidate.is_faint:  # most of these are noise, and this is the cheapest way to tell
            least: float = _LEAST_FAINT_FIT
        elif length and (not own or np.count_nonzero(agreements[own] < 0) > _MOST_SIGNAL_ERRORS):
            least = -inf  # the field has been wiped out, and its LLRs may be sure and wrong
        else:
            least = max([0, *fits.values()]) - _MOST_SIGNAL_DOUBT
        for plan in sorted(fits, key=lambda plan: -fits[plan] - _MOST_SIGNAL_DOUBT / 2 * (plan in expected)):
            rate = plan.signal.rate
            if fits[plan] > least and rate.streams <= len(candidate.samples):
                for start in self._starts(nic, rate):
                    room = _end_of_body(plan) - start
                    if OVERHEAD <= (length or room) <= room and (plan.aggregated or length in (None, room)):
                        yield plan, start

    def _starts(self, nic: str, rate: Rate) -> list[int]:
        """The bytes of an MPDU at which a VC frame may begin on this NIC. 802.11n needs a QoS field."""
        headers = self.guesser.header_lengths(nic) or _MAC_HEADERS[rate.mcs is not None :]
        return [header + len(LLC) for header in headers]

    def _probe(
        self, candidate: Candidate, plan: Plan, start: int, headers: Sequence[Header | None]
    ) -> Found | None:
        """Demodulate the first symbols as the plan has them, and look for the known bits under every seed.

        None among the `headers` stands for any.
        """
        coding, vc_frame = plan.coding, SERVICE_BITS + 8 * (plan.first_mpdu + start)
        symbols = coding.symbols_for_head(vc_frame + 8 * HEADER_BYTES * any(headers))
        llrs, frequency = candidate.read_head(plan, max(symbols, _LEAST_PROBE_SYMBOLS))
        for header in headers:
            known = self._known_bits(candidate.source.nic, plan, start, header)
            seed, agreements = coding.match_head(llrs, known)
            first, last = (
                agreements[len(agreements) * begin // len(known) : len(agreements) * end // len(known)]
                for begin, end in ((0, vc_frame - 8 * len(LLC)), (vc_frame, len(known)))
            )
            # With a VC header, that must show. Without one, the address must at least not be another's.
            is_distinct = llr.evidence(last) > _LEAST_HEADER_EVIDENCE if header else llr.evidence(first) > 0
            if is_distinct and llr.evidence(agreements) > _LEAST_EVIDENCE:
                return Found(candidate, plan, start, _end_of_body(plan), seed, frequency, header)
        return None

    def _known_bits(self, nic: str, plan: Plan, start: int, header: Header | None) -> Llrs:
        """The LLRs of the first bits of SERVICE and MPDU, before they are scrambled; 0 where unknown."""
        head = plan.coding.known_head
        return np.concatenate(
            [
                CERTAIN * head,
                np.zeros(SERVICE_BITS + 8 * plan.first_mpdu - len(head), np.int8),  # an HT delimiter
                self.guesser.guess(nic, start - len(LLC)),
                _certain_bits(header),
            ]
        )


def scene_at(source: Source, position: int, plan: Plan, frequency: float) -> Scene | None:
    """The samples around a frame, copied out of a radio's history; None unless it holds all of the frame."""
    history = source.history
    assert history
    origin, samples = history.excerpt(position - MARGIN, position + plan.duration + MARGIN)
    if origin > position or origin + samples.shape[1] < position + plan.duration - ofdm.GUARD:
        return None
    return Scene(
        samples, position - origin, plan, frequency, lambda: history.excerpt(position - LOOK_BACK, origin)[1]
    )


class Waiter:
    """Lets one job wait for the samples of radios that lag. Streams may pause, so the total is limited."""

    def __init__(self) -> None:
        self._left = _MOST_WAIT

    def until_heard(self, source: Source, time: float) -> Iterator[float]:
        """Yield seconds to wait, until the radio has received the samples of this time."""
        assert source.history
        while 0 < (lag := time - source.history.newest_time) < _STOPPED and self._left > 0:
            self._left -= (pause := min(max(lag, _LEAST_WAIT), 4 * _LEAST_WAIT))
            yield pause


def _has_room_after(plan: Plan, end: int) -> bool:
    """Whether another MPDU with a VC frame can follow one whose body ends at this byte."""
    return plan.aggregated and plan.coding.length - end - CRC_BYTES >= 2 * plan.first_mpdu + MIN_MPDU


def _end_of_body(plan: Plan) -> int:
    """The latest byte of the first MPDU at which its FCS can begin."""
    return min(plan.coding.length - plan.first_mpdu, ampdu.MAX_MPDU) - CRC_BYTES


def _key(source: Source) -> str:
    """A name for a radio that does not keep its history alive after a reload."""
    return f"{source.nic} {source.name}"


@lru_cache(maxsize=16)
def _certain_bits(header: Header | None) -> Llrs:
    """The LLRs of the LLC header, and of the VC header that follows it if that is known."""
    certain = LLC + (HeaderEncoder(header.flow).encode(header.vcs) if header else b"")
    return llr.from_bits(llr.unpack(certain), CERTAIN)


@lru_cache(maxsize=256)
def _signal_signs(field: int) -> Llrs:
    """The coded bits of a legacy signal field, as 1 and -1."""
    bits = llr.unpack(field.to_bytes(signal.LEGACY_BITS // 8, "little"))
    return llr.from_bits(convolutional.encode(bits), 1)
