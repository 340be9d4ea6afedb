"""The aggregator's side: asks radios for soft data, when no good copy has come and only as far as needed."""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count
from math import inf
from statistics import mode
from typing import NamedTuple

from ssicd.aggregate.combiner import HOLD, Combiner, Recovered
from ssicd.backhaul import exchange, messages, soft
from ssicd.backhaul.exchange import Advice, Question, Scheme
from ssicd.backhaul.holder import Holder
from ssicd.backhaul.messages import Announce, Answer, BadMessageError, Consult, Fetch, Mended, Soft, ToRadio
from ssicd.vc.header import Header

MAX_OFFERS = 2048
"""Announcements of one radio that may be open at a time."""
MAX_OFFERS_A_FRAME = 4
"""Of one radio; retransmissions make several."""
MAX_PARTIES = 10
MAX_NAMELESS = 64
"""Announcements without a VC header, of all radios together."""
DISTRUST_SECONDS = 10.0
"""For which a radio that has failed a request is asked last."""

BY_EXCHANGE = "reliability_exchange"
"""How a packet came if a party mended it."""


@dataclass(eq=False)
class Remote:
    """A radio, as the collector knows it."""

    nic: str
    send: Callable[[ToRadio], None]
    counts: Counter[str] = field(default_factory=Counter)
    offers: int = 0
    failed: float = -inf
    """When it failed its last request, if it did."""

    def is_unreliable(self, now: float) -> bool:
        return now - self.failed < DISTRUST_SECONDS


class _Offer(NamedTuple):
    radio: Remote | None
    """None for a copy that the aggregator holds itself."""
    number: int


@dataclass(eq=False)
class _Want:
    """A frame of which only damaged copies are known."""

    header: Header
    opened: float
    due: float
    offers: dict[_Offer, Announce] = field(default_factory=dict)
    asked: set[_Offer] = field(default_factory=set)
    awaited: dict[_Offer, Question | None] = field(default_factory=dict)
    rounds: exchange.Rounds[_Offer] | None = None
    length: int = 0
    local: dict[_Offer, Holder] = field(default_factory=dict)
    answers: dict[_Offer, Advice] = field(default_factory=dict)


class Collector:
    def __init__(self, combiner: Combiner, scheme: Scheme | None) -> None:
        """With no scheme of exchange it fetches channel LLRs: the best copy, the next, then twice as many."""
        self.combiner = combiner
        self._scheme = scheme
        self._patience = combiner.expiry / 4
        self._wants: OrderedDict[Header, _Want] = OrderedDict()  # oldest first
        self._alarms: list[tuple[float, int, _Want]] = []  # a heap
        self._order = count()
        self._awaited: dict[_Offer, _Want] = {}
        self._nameless: deque[tuple[float, Remote, Announce]] = deque(maxlen=MAX_NAMELESS)

    @property
    def next_due(self) -> float | None:
        times = [self.combiner.next_due, self._alarms[0][0] if self._alarms else None]
        return min((time for time in times if time is not None), default=None)

    def read(self, radio: Remote, data: bytes, now: float) -> list[Recovered]:
        """Any message about damaged frames."""
        try:
            match message := messages.unpack(data):
                case Announce():
                    self._note(radio, message, now)
                case Soft() | Answer() | Mended():
                    return self._hear(radio, message, now)
        except BadMessageError as reason:
            radio.counts[str(reason)] += 1
        return []

    def poll(self, now: float) -> list[Recovered]:
        """Let time pass."""
        recovered = self.combiner.poll(now)
        while (
            self._wants and now - (oldest := next(iter(self._wants.values()))).opened > self.combiner.expiry
        ):
            self._close(oldest, now)
        while self._alarms and self._alarms[0][0] <= now:
            due, _, want = heappop(self._alarms)
            if due == want.due and self._wants.get(want.header) is want:
                for offer in list(want.awaited):
                    self._settle(want, offer, "unanswered", now)
                recovered += self._advance(want, now)
        return recovered

    def _hear(self, radio: Remote, message: Soft | Answer | Mended, now: float) -> list[Recovered]:
        offer, recovered = _Offer(radio, message.number), []
        if isinstance(message, Soft):
            radio.counts["soft"] += 1
            recovered = self.combiner.add(soft.land(message), radio.nic, now)
        if want := self._awaited.get(offer):
            recovered += self._take(want, offer, message, now)
            if not want.awaited:
                recovered += self._advance(want, now)
        return recovered

    def _note(self, radio: Remote, announce: Announce, now: float) -> None:
        radio.counts["announced"] += 1
        if announce.header is None:
            self._nameless.append((now, radio, announce))
        elif self.combiner.notice(announce.header, radio.nic, announce.reception, announce.length, now):
            want = self._wants.get(announce.header)
            alike = sum(offer.radio is radio for offer in want.offers) if want else 0
            if radio.offers >= MAX_OFFERS or alike >= MAX_OFFERS_A_FRAME:
                radio.counts["too_many_offers"] += 1
                return
            if want is None:
                want = self._wants[announce.header] = _Want(announce.header, now, now)
            self._add_offer(want, radio, announce)
            if self.combiner.combines and not want.awaited and want.due <= now:
                self._set_alarm(want, now + min(HOLD, self._patience))

    def _add_offer(self, want: _Want, radio: Remote, announce: Announce) -> None:
        if (offer := _Offer(radio, announce.number)) not in want.offers:
            want.offers[offer] = announce
            radio.offers += 1

    def _set_alarm(self, want: _Want, due: float) -> None:
        want.due = due
        heappush(self._alarms, (due, next(self._order), want))

    def _take(self, want: _Want, offer: _Offer, reply: Soft | Answer | Mended, now: float) -> list[Recovered]:
        question, recovered, fault = want.awaited[offer], [], None
        if isinstance(reply, Mended) and reply.frame:
            recovered = self.combiner.vouch(want.header, reply.frame, BY_EXCHANGE, now)
        elif isinstance(reply, Answer):
            if question and reply.length == want.length and question.fits(reply.advice):
                want.answers[offer] = reply.advice
            else:
                fault = "bad_answers"
        self._settle(want, offer, fault, now)
        return recovered

    def _settle(self, want: _Want, offer: _Offer, fault: str | None, now: float) -> None:
        del want.awaited[offer]
        if offer.radio:
            self._awaited.pop(offer, None)
            offer.radio.failed = now if fault else -inf
            if fault:
                offer.radio.counts[fault] += 1

    def _advance(self, want: _Want, now: float) -> list[Recovered]:
        """Nothing is awaited: take the next step, if there is one."""
        recovered = self.combiner.press(want.header, now)
        while self.combiner.needs(want.header, now) and not want.awaited:
            if self.combiner.hurried:
                self.combiner.counts["shed"] += 1
                break
            requests = (
                self._next_round(want, self._scheme, now) if self._scheme else self._next_wave(want, now)
            )
            if not requests:
                break
            want.asked.update(requests)
            want.awaited = dict(requests)
            for offer, question in requests.items():
                if offer.radio:
                    self._awaited[offer] = want
                    offer.radio.counts["asked"] += 1
                    offer.radio.send(
                        Consult(offer.number, want.length, question) if question else Fetch(offer.number)
                    )
                elif question:
                    reply = want.local[offer].consult(Consult(offer.number, want.length, question))
                    recovered += self._take(want, offer, reply, now)
        if not self.combiner.needs(want.header, now):
            self._close(want, now)
        elif want.awaited:
            self._set_alarm(want, now + self._patience)
        else:
            want.due = now  # a later announcement sets it going again
        return recovered

    def _ranked(self, want: _Want, now: float) -> list[_Offer]:
        """Those not yet asked for, best first."""

        def rank(offer: _Offer) -> tuple[bool, float]:
            return bool(offer.radio and offer.radio.is_unreliable(now)), -(
                want.offers[offer].reception.snr_db or 0
            )

        return sorted((offer for offer in want.offers if offer not in want.asked), key=rank)

    def _next_wave(self, want: _Want, now: float) -> dict[_Offer, Question | None]:
        if not self._ranked(want, now):  # one that lost its header may be a twin, if it came at the same time
            for heard, radio, announce in list(self._nameless):
                if abs(heard - want.opened) < HOLD and all(offer.radio is not radio for offer in want.offers):
                    self._add_offer(want, radio, announce)
                    self._nameless.remove((heard, radio, announce))
        return dict.fromkeys(self._ranked(want, now)[: max(len(want.asked), 1)])

    def _next_round(self, want: _Want, scheme: Scheme, now: float) -> dict[_Offer, Question | None]:
        if want.rounds:
            answers, want.answers = want.answers, {}
            with suppress(StopIteration):
                return dict(want.rounds.send(answers))
            want.rounds = None
        # Another exchange begins if a copy has been announced late, or was left out.
        if not (newcomers := self._ranked(want, now)) or len(want.asked) >= MAX_PARTIES:
            return {}
        parties = [*newcomers, *(offer for offer in want.offers if offer in want.asked)][:MAX_PARTIES]
        reliable = [offer for offer in parties if offer.radio and not offer.radio.is_unreliable(now)]
        copies = self.combiner.copies_of(want.header)[:MAX_PARTIES]
        if len(reliable) + len(copies) > 1 and newcomers[0] in reliable:
            parties = reliable
        want.length = want.length or mode(want.offers[offer].length for offer in parties)
        want.local = {_Offer(None, index): Holder(copy, want.header) for index, copy in enumerate(copies)}
        want.rounds = exchange.rounds(scheme, 8 * want.length, [*parties, *want.local])
        return dict(next(want.rounds))

    def _close(self, want: _Want, now: float) -> None:
        del self._wants[want.header]
        for offer in want.offers:
            assert offer.radio
            offer.radio.offers -= 1
            self._awaited.pop(offer, None)
        self.combiner.give_up(want.header, min(one.length for one in want.offers.values()), now)
