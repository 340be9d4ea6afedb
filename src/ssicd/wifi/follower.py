"""The sending end of `rate: auto`: follows the receiver's reports, and is careful without them."""

from math import inf

from ssicd.wifi.rate_report import FRESH_SECONDS, Choice
from ssicd.wifi.rates import Ladder, Rate

UNANSWERED_SECONDS = 0.25
"""Packets earn reports. When none comes for so long, the channel may have collapsed."""
SILENT_SECONDS = 3.0
IGNORED_SECONDS = 3.0
"""For which the receiver must hear rates that were not asked of the card."""

FOLLOWING, NO_REPORTS, IGNORED = "following", "no reports", "ignored by the card"


class Follower:
    def __init__(self, ladder: Ladder) -> None:
        self.ladder = ladder
        self.safe = ladder.rates[0]
        self.rate = self.safe
        """Of the last packet."""
        self._choice = Choice(self.safe, self.safe, None)
        self._reported = -inf
        self._unanswered_since = inf
        self._used: dict[Rate | None, float] = {}
        self._disobeyed_since = inf

    def state(self, now: float) -> str:
        if now - self._reported > SILENT_SECONDS:
            return NO_REPORTS
        return IGNORED if self._reported - self._disobeyed_since > IGNORED_SECONDS else FOLLOWING

    def hear(self, choice: Choice, now: float) -> None:
        if {choice.fresh, choice.steady} <= set(self.ladder.rates):
            self._choice, self._reported, self._unanswered_since = choice, now, inf
            obeyed = (
                choice.heard in (None, self.safe) or now - self._used.get(choice.heard, -inf) < SILENT_SECONDS
            )
            self._disobeyed_since = inf if obeyed else min(self._disobeyed_since, now)

    def rate_for_packets(self, now: float) -> Rate:
        self._unanswered_since = min(self._unanswered_since, now)
        if self.state(now) != FOLLOWING or now - self._unanswered_since > UNANSWERED_SECONDS:
            self.rate = self.safe
        else:
            self.rate = self._choice.fresh if now - self._reported < FRESH_SECONDS else self._choice.steady
        self._used[self.rate] = now
        return self.rate
