"""Cooperative detection: tests whether a faint or buried preamble begins a frame for this node.

A radio's receiver must find a frame, read its signal field and learn its scrambler's seed, all by itself.
Here rate and length may also come from other copies or from recent frames. A frame counts as found if, under
one of the 127 seeds, it shows the bits that it must begin with: its address, the LLC header and perhaps the
VC header.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import inf
from typing import NamedTuple

import numpy as np

from ssicd import native
from ssicd.aggregate.combining.pilots import CERTAIN, LLC, LLC_BITS, HeaderGuesser, certain_bits
from ssicd.aggregate.naming.identify import MIN_MPDU
from ssicd.aggregate.searching.lengths import guessed_plans
from ssicd.aggregate.searching.sweep import Candidate
from ssicd.fec import convolutional, llr
from ssicd.fec.crc import CRC_BYTES
from ssicd.fec.llr import Llrs
from ssicd.vc.frame import OVERHEAD
from ssicd.vc.header import HEADER_BYTES, Header
from ssicd.wifi.phy.formats import signal
from ssicd.wifi.phy.formats.extent import SERVICE_BITS
from ssicd.wifi.phy.formats.header import TURNABLE_SYMBOLS
from ssicd.wifi.phy.formats.rates import Rate
from ssicd.wifi.phy.model import stand_in
from ssicd.wifi.phy.plan import Plan, plan_for, plan_of

# Evidence is the log-likelihood ratio of the known bits against random ones, in nats. Chance reaches E once
# in e^E trials, and a search makes some thousands, of seeds, plans and preambles.
_LEAST_EVIDENCE = 13
_LEAST_HEADER_EVIDENCE = 4  # of the VC header alone, which tells a packet from its neighbours
_MOST_SIGNAL_DOUBT = 14  # by which the signal field may favour another plan
_MOST_SIGNAL_ERRORS = 2  # among the 48 coded bits of a signal field that is trusted
_LEAST_SYMBOLS = 11  # from which a model learns the channel well enough
_MAC_HEADERS = (24, 26)  # bytes, without and with a QoS field


class Detection(NamedTuple):
    """What a candidate has turned out to be."""

    plan: Plan
    start: int
    """The byte of the first MPDU at which its VC frame begins."""
    header: Header | None
    """That frame's header, if it is one of those that were looked for."""
    seed: int
    frequency: float
    known: Llrs
    """The first bits of SERVICE and MPDU, before they are scrambled; 0 where unknown."""


def plan_from_signal_fields(candidates: Sequence[Candidate]) -> Plan | None:
    """Decode the sum of the signal fields of what may be copies of one frame."""
    turns, fields = zip(*(candidate.signal_field for candidate in candidates), strict=True)
    turned = sum(
        1 << bit for bit in range(TURNABLE_SYMBOLS) if 2 * sum(turn >> bit & 1 for turn in turns) > len(turns)
    )
    total = llr.saturate(llr.add(fields)) if len(fields) > 1 else fields[0]
    plan = plan_for(native.decode_header(turned, total))
    return plan if isinstance(plan, Plan) else None


def is_signalled(candidate: Candidate, plan: Plan) -> bool:
    """Whether the signal field shows this plan's duration, which otherwise is a guess."""
    return bool(np.count_nonzero(_agreements(candidate, plan) <= 0) <= _MOST_SIGNAL_ERRORS)


class Probe(NamedTuple):
    """What a frame on one NIC is tested for."""

    guesser: HeaderGuesser
    nic: str
    headers: Sequence[Header | None]
    """None stands for any. An aggregate for this node counts in any case, if it has room for more."""
    length: int
    """The most bytes that the VC frame can have, or 0 if that is not known."""
    rates: Sequence[Rate]
    """Those of its other copies."""

    def test(self, candidate: Candidate, likely: Sequence[Plan]) -> Detection | None:
        """`likely` are the plans of recent frames, or of frames that other radios heard at the same time."""
        aggregate, tried = None, set()
        for plan, start in self._hypotheses(candidate, likely):
            if (head := (stand_in(plan), plan.aggregated, start)) in tried:
                continue
            tried.add(head)
            has_room = plan.aggregated and _room(plan, start) >= OVERHEAD + MIN_MPDU
            match = self._match(candidate, plan, start, [*self.headers, None] if has_room else self.headers)
            if match and match.header in self.headers:
                return match
            aggregate = aggregate or match
        return aggregate

    def _hypotheses(self, candidate: Candidate, likely: Sequence[Plan]) -> Iterator[tuple[Plan, int]]:
        """Plans that the signal field allows, likeliest first, each with the place of the VC frame."""
        rates = dict.fromkeys([*self.rates, *(plan.signal.rate for plan in likely)])
        expected: list[Plan | None] = list(likely)
        if self.length:
            lone = (plan_of(one, at + self.length + CRC_BYTES) for one in rates for at in self._starts(one))
            expected = [*lone, *(plan for plan in likely if plan.aggregated)]
        own = None if candidate.is_faint else plan_from_signal_fields([candidate])
        is_wiped_out = not (own and is_signalled(candidate, own))
        if is_wiped_out and not candidate.is_faint:
            expected += [plan for rate in rates for plan in guessed_plans(rate, not self.length)]
        fits = {plan: llr.evidence(_agreements(candidate, plan)) for plan in filter(None, [*expected, own])}
        if candidate.is_faint:  # most of these are noise, and this is the cheapest way to tell
            least = 0.0
        elif is_wiped_out:  # its LLRs may be sure and wrong
            least = -inf
        else:
            least = max([0, *fits.values()]) - _MOST_SIGNAL_DOUBT
        for plan in sorted(fits, key=lambda plan: -fits[plan] - _MOST_SIGNAL_DOUBT / 2 * (plan in expected)):
            if fits[plan] > least and plan.signal.rate.streams <= len(candidate.samples):
                yield from ((plan, at) for at in self._starts(plan.signal.rate) if self._holds(plan, at))

    def _holds(self, plan: Plan, start: int) -> bool:
        """Whether the frame can be in it. Only a copy in an aggregate may seem longer than it is."""
        room = _room(plan, start)
        if plan.aggregated or not self.length:
            return room >= OVERHEAD
        is_exact = any(rate.mcs is None for rate in self.rates)
        return room == self.length if is_exact else OVERHEAD <= room <= self.length

    def _starts(self, rate: Rate) -> list[int]:
        """The bytes of an MPDU at which a VC frame may begin on this NIC. 802.11n needs a QoS field."""
        headers = self.guesser.header_lengths(self.nic) or _MAC_HEADERS[rate.mcs is not None :]
        return [header + len(LLC) for header in headers]

    def _match(
        self, candidate: Candidate, plan: Plan, start: int, headers: Sequence[Header | None]
    ) -> Detection | None:
        """Demodulate the first symbols as the plan has them, and look for the known bits under every seed."""
        coding, vc_frame = plan.coding, SERVICE_BITS + 8 * (plan.first_mpdu + start)
        symbols = coding.symbols_for_head(vc_frame + 8 * HEADER_BYTES * any(headers))
        llrs, frequency = candidate.read_head(plan, max(symbols, _LEAST_SYMBOLS))
        service = CERTAIN * coding.known_head
        delimiter = np.zeros(SERVICE_BITS + 8 * plan.first_mpdu - len(service), np.int8)
        lead = np.concatenate([service, delimiter, self.guesser.guess(self.nic, start - len(LLC)), LLC_BITS])
        for header in headers:
            known = np.concatenate([lead, certain_bits(header)])
            seed, agreements = coding.match_head(llrs, known)
            first, last = (
                agreements[len(agreements) * begin // len(known) : len(agreements) * end // len(known)]
                for begin, end in ((0, vc_frame - 8 * len(LLC)), (vc_frame, len(known)))
            )
            # With a VC header, that must show. Without one, the address must at least not be another's.
            is_distinct = llr.evidence(last) > _LEAST_HEADER_EVIDENCE if header else llr.evidence(first) > 0
            if is_distinct and llr.evidence(agreements) > _LEAST_EVIDENCE:
                return Detection(plan, start, header, seed, frequency, known)
        return None


def _room(plan: Plan, start: int) -> int:
    """The most bytes that a VC frame can have which begins at this byte of the first MPDU."""
    return plan.coding.length - plan.first_mpdu - start - CRC_BYTES


def _agreements(candidate: Candidate, plan: Plan) -> Llrs:
    """The LLRs of its legacy signal field, signed so that positive ones agree with the plan."""
    signs = _signal_signs(plan.header[1])
    return candidate.signal_field[1][: len(signs)] * signs


@lru_cache(maxsize=256)
def _signal_signs(field: int) -> Llrs:
    """The coded bits of a legacy signal field, as 1 and -1."""
    bits = llr.unpack(field.to_bytes(signal.LEGACY_BITS // 8, "little"))
    return llr.from_bits(convolutional.encode(bits), 1)
