"""The job that gets one missing packet's copies, or their bits, from radios on other machines."""

from collections import Counter, deque
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from statistics import mode
from typing import NamedTuple

from ssicd.aggregate.combining.transmission import Source
from ssicd.aggregate.events import Recovered
from ssicd.aggregate.scheduling.missing import MissingPacket, OutOfCopies
from ssicd.aggregate.scheduling.scheduler import Job
from ssicd.aggregate.settings import NEAR, Cost, Mode, Settings
from ssicd.backhaul import exchange
from ssicd.backhaul.exchange import Advice, Question, Scheme
from ssicd.backhaul.messages import Announce, Answer, Consult, Decoded, Fetch, Soft, ToRadio
from ssicd.backhaul.party import ExchangeParty

MAX_OFFERS_A_FRAME = 4
"""The most copies of one frame that one radio may offer. It has several if the frame is retransmitted."""
MAX_PARTIES = 10
"""The most remote copies, and the most local ones, that take part in one reliability exchange."""
MAX_UNNAMED = 64
"""The most announcements without a VC header that are kept, for all radios together."""
DISTRUST_SECONDS = 10.0
"""Seconds for which a radio that has failed a request is asked last."""

BY_EXCHANGE = "reliability_exchange"
"""The name under which a packet is counted if a reliability exchange recovered it."""


@dataclass(eq=False)
class Remote:
    """The aggregator's record of one remote radio."""

    nic: str
    counts: Counter[str] = field(default_factory=Counter)
    offers: int = 0
    """The number of its announced copies that open jobs refer to."""
    failed: float = -inf
    """When it failed its last request, if it did."""

    @property
    def source(self) -> Source:
        return Source(self.nic, self)

    def is_unreliable(self, now: float) -> bool:
        return now - self.failed < DISTRUST_SECONDS


class Request(NamedTuple):
    """A message for the owner to send."""

    radio: Remote | None
    """The radio to send it to, or None for all radios."""
    message: ToRadio


class Offer(NamedTuple):
    """A damaged copy that can be asked for: the radio that has it, and its number there."""

    radio: Remote | None
    """The radio, or None for a copy that the aggregator holds itself."""
    number: int


@dataclass
class FetchState:
    """The state that all `FetchJob`s share."""

    settings: Settings
    scheme: Scheme | None
    """The scheme of the reliability exchange, or None if channel LLRs are fetched instead."""
    round_trip: float = 0
    """Seconds that the last request took to be answered."""
    jobs: "dict[MissingPacket, FetchJob]" = field(default_factory=dict)
    awaited: "dict[Offer, FetchJob]" = field(default_factory=dict)
    """The job that waits for each outstanding reply."""
    unnamed: deque[tuple[float, Remote, Announce]] = field(default_factory=lambda: deque(maxlen=MAX_UNNAMED))
    """The recent announcements without a VC header, each with its time and its radio."""


class FetchJob(Job[Request | Recovered | OutOfCopies]):
    """The job that asks remote radios about their copies of one missing packet.

    It asks, waits for all the answers, lets the packet's own job try them, and asks again.
    """

    def __init__(self, packet: MissingPacket, state: FetchState) -> None:
        self.packet = packet
        self.deadline = packet.deadline
        self._state = state
        self._offers: dict[Offer, Announce] = {}
        self._asked: set[Offer] = set()
        self._awaited: dict[Offer, Question | None] = {}
        self._asked_at = 0.0
        # The state of the reliability exchange:
        self._rounds: exchange.Rounds[Offer] | None = None
        self._length = 0
        self._local: dict[Offer, ExchangeParty] = {}
        self._answers: dict[Offer, Advice] = {}

    @property
    def is_waiting(self) -> bool:
        return bool(self._awaited)

    def offer(self, radio: Remote, announce: Announce) -> None:
        """Record a copy of the packet that a radio has announced."""
        if sum(offer.radio is radio for offer in self._offers) >= MAX_OFFERS_A_FRAME:
            radio.counts["too_many_offers"] += 1
        elif (offer := Offer(radio, announce.number)) not in self._offers:
            self._offers[offer] = announce
            radio.offers += 1
        if self._state.settings.mode is not Mode.DUP and not self._awaited:
            self._resume(self.packet.wanted_from)

    def take(self, offer: Offer, reply: Soft | Answer | Decoded, now: float) -> list[Recovered]:
        """Take the reply to an outstanding request, and return the packet if that brings it."""
        question, recovered, fault = self._awaited[offer], [], None
        if isinstance(reply, Decoded) and reply.frame and self.is_wanted(now):
            recovered = self.packet.verify(BY_EXCHANGE, reply.frame)
        elif isinstance(reply, Answer):
            if question and reply.length == self._length and question.fits(reply.advice):
                self._answers[offer] = reply.advice
            else:
                fault = "bad_answers"
        if offer.radio:
            self._state.round_trip = now - self._asked_at
        self._settle(offer, fault, now)
        if not self._awaited:
            self._resume(now)
        return recovered

    def is_wanted(self, now: float) -> bool:
        return self.packet.is_wanted(now)

    def step(self, now: float) -> list[Request | Recovered | OutOfCopies]:
        for offer in list(self._awaited):
            self._settle(offer, "unanswered", now)
        scheme = self._state.scheme
        requests = self._next_round(scheme, now) if scheme else self._next_wave(now)
        if not requests:
            self.cost = None  # until another copy is announced
            return [OutOfCopies(self.packet)]
        self._asked.update(requests)
        self._awaited, self._asked_at = dict(requests), now
        self.cost, self.ready_at = Cost.DECODING, now + self._state.settings.expiry / 4
        events: list[Request | Recovered | OutOfCopies] = []
        for offer, question in requests.items():
            consult = Consult(offer.number, self._length, question) if question else None
            if offer.radio:
                self._state.awaited[offer] = self
                offer.radio.counts["asked"] += 1
                events.append(Request(offer.radio, consult or Fetch(offer.number)))
            elif consult:
                events += self.take(offer, self._local[offer].consult(consult), now)
        return events

    def close(self, now: float) -> list[Request | Recovered | OutOfCopies]:
        del self._state.jobs[self.packet]
        for offer in self._offers:
            assert offer.radio
            offer.radio.offers -= 1
            self._state.awaited.pop(offer, None)
        return []

    def _resume(self, ready_at: float) -> None:
        """Set the cost and the time of the next step.

        A first request costs the aggregator nothing, so it goes early. Further copies are worth asking for
        only once decoding has failed.
        """
        self.cost = Cost.CANCELLING if self._asked and not self._rounds else Cost.DECODING
        self.ready_at = ready_at

    def _settle(self, offer: Offer, fault: str | None, now: float) -> None:
        """End the wait for a reply. `fault` names the radio's counter if the reply was bad or never came."""
        del self._awaited[offer]
        if offer.radio:
            self._state.awaited.pop(offer, None)
            offer.radio.failed = now if fault else -inf
            if fault:
                offer.radio.counts[fault] += 1

    def _ranked(self, now: float) -> list[Offer]:
        """The offers that have not been asked for: reliable radios first, and then by SNR."""

        def rank(offer: Offer) -> tuple[bool, float]:
            is_unreliable = bool(offer.radio and offer.radio.is_unreliable(now))
            return is_unreliable, -(self._offers[offer].reception.snr_db or 0)

        return sorted((offer for offer in self._offers if offer not in self._asked), key=rank)

    def _next_wave(self, now: float) -> dict[Offer, Question | None]:
        """Choose the copies whose channel LLRs are fetched next.

        At first it takes enough to have two copies, as one seldom decodes. Then it doubles the number asked
        for.
        """
        count = len(self._asked) or (1 if self.packet.pursuit.copies else 2)
        if len(self._ranked(now)) < count:  # a frame of that time without a header may be a copy too
            for heard, radio, announce in list(self._state.unnamed):
                if abs(heard - self.packet.opened) <= NEAR and all(
                    one.radio is not radio for one in self._offers
                ):
                    self._state.unnamed.remove((heard, radio, announce))
                    self.offer(radio, announce)
        return dict.fromkeys(self._ranked(now)[:count])

    def _next_round(self, scheme: Scheme, now: float) -> dict[Offer, Question | None]:
        """The next question of the reliability exchange for each party, or none if it is over."""
        if self._rounds:
            answers, self._answers = self._answers, {}
            with suppress(StopIteration):
                return dict(self._rounds.send(answers))
            self._rounds = None
        # Another exchange begins if a copy has been announced late, or was left out.
        if not (newcomers := self._ranked(now)) or len(self._asked) >= MAX_PARTIES:
            return {}
        parties = [*newcomers, *(offer for offer in self._offers if offer in self._asked)][:MAX_PARTIES]
        reliable = [offer for offer in parties if offer.radio and not offer.radio.is_unreliable(now)]
        copies = self.packet.pursuit.copies[:MAX_PARTIES]
        if len(reliable) + len(copies) > 1 and newcomers[0] in reliable:
            parties = reliable
        self._length = self._length or mode(self._offers[offer].length for offer in parties)
        self._local = {Offer(None, index): ExchangeParty(copy) for index, copy in enumerate(copies)}
        self._rounds = exchange.rounds(scheme, 8 * self._length, [*parties, *self._local])
        return dict(next(self._rounds))
