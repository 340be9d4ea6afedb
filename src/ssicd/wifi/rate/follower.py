"""The sending end of `rate: auto`: follows the receiver's reports, and is careful without them."""

from math import inf

from ssicd.wifi.phy.rates import Ladder, Rate
from ssicd.wifi.rate.rate_report import FRESH_SECONDS, Choice

UNANSWERED_SECONDS = 0.25
"""Packets earn reports. When none comes for so long, the channel may have collapsed."""
SILENT_SECONDS = 3.0
IGNORED_SECONDS, IGNORED_REPORTS = 3.0, 5
"""For so long, and in so many reports in a row, the receiver must hear rates that were not asked for."""
PROBE_SECONDS = 0.1
"""A card that ignores the rate gets another chance for so long, every IGNORED_SECONDS."""

_NAMED_SECONDS = 6.0  # after which no report names a packet's rate any more

FOLLOWING, NO_REPORTS, IGNORED = "following", "no reports", "ignored by the card"


class RateFollower:
    def __init__(self, ladder: Ladder) -> None:
        self.ladder = ladder
        self.safe = ladder.rates[0]
        self.rate = self.safe
        """Of the last packet, probes aside."""
        self._choice = Choice(self.safe, self.safe, None)
        self._reported = -inf
        self._unanswered_since = inf
        self._asked: dict[Rate, float] = {}
        self._disobeyed_since, self._disobeyed = inf, 0
        self._ignored = False
        self._probed = -inf

    def state(self, now: float) -> str:
        if now - self._reported > SILENT_SECONDS:
            return NO_REPORTS
        return IGNORED if self._ignored else FOLLOWING

    def hear(self, choice: Choice, now: float) -> None:
        if {choice.fresh, choice.steady} <= set(self.ladder.rates):
            if choice.heard:
                self._judge_card(choice.heard, now)
            self._choice, self._reported, self._unanswered_since = choice, now, inf

    def rate_for_packets(self, now: float) -> Rate:
        """It changes with time and with each report, so ask again."""
        state = self.state(now) if now - self._unanswered_since <= UNANSWERED_SECONDS else NO_REPORTS
        if state == FOLLOWING:
            return self._choice.fresh if now - self._reported < FRESH_SECONDS else self._choice.steady
        probing = not PROBE_SECONDS <= now - self._probed <= IGNORED_SECONDS
        if state == IGNORED and probing and self._choice.steady is not self._choice.heard:
            return self._choice.steady
        return self.safe

    def note_packets(self, rate: Rate, first: float, last: float) -> None:
        """Packets have been sent at this rate between these times."""
        self._unanswered_since, self._asked[rate] = min(self._unanswered_since, first), last
        self.rate = self.safe if self._ignored else rate
        if self._ignored and first - self._probed > IGNORED_SECONDS:
            self._probed = first

    def _judge_card(self, heard: Rate, now: float) -> None:
        if heard is self.safe and (self._ignored or self._unanswered_since == inf):
            return  # that of the fallback and of control frames, which a card stuck there sends too
        if now - self._asked.get(heard, -inf) < _NAMED_SECONDS:
            self._disobeyed_since, self._disobeyed = inf, 0
        else:
            self._disobeyed_since, self._disobeyed = min(self._disobeyed_since, now), self._disobeyed + 1
        self._ignored = self._disobeyed >= IGNORED_REPORTS and now - self._disobeyed_since > IGNORED_SECONDS
