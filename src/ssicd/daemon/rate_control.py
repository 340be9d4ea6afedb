"""Runs both ends of `rate: auto` in the daemon, and keeps each pair's channel estimate.

The receiving node measures each path's channel, chooses the rates, and reports them to the sender: that is
ChannelMeasurer. The sending node obeys the reports: that is `follow`. See docs/design.md.
"""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np

from ssicd.aggregate.combining.sounding import damaged_channel_state
from ssicd.aggregate.combining.transmission import Transmission
from ssicd.aggregate.events import CopySeen
from ssicd.aggregate.recovery import Recovery
from ssicd.aggregate.scheduling.scheduler import Job
from ssicd.aggregate.settings import Cost
from ssicd.daemon.loop import Loop, NewestCalls
from ssicd.daemon.paths.pair import Pair
from ssicd.daemon.paths.peer import Peer
from ssicd.vc.frame import Kind
from ssicd.wifi.phy.calibration import ChannelState, good_channel_state
from ssicd.wifi.phy.frames import Reception
from ssicd.wifi.phy.history import History
from ssicd.wifi.rate import rate_report
from ssicd.wifi.rate.follower import FOLLOWING, IGNORED, NO_REPORTS, SILENT_SECONDS
from ssicd.wifi.rate.selector import REPORT_SECONDS

log = logging.getLogger(__name__)

STEER_SECONDS = 0.05
"""The interval of the checks whether a path's rate must change although no report has come."""

_ADVICE = {
    NO_REPORTS: "the peer sends no reports; it needs a radio or monitor that tells the SNR, and a way back",
    IGNORED: "the card ignores the rate asked for; use one that obeys, such as an ath9k or mt76x2",
}


class _Measurement(Job[None]):
    """The job of measuring one frame's channel. It expires soon, because the channel keeps changing."""

    def __init__(self, measure: Callable[[], None], cost: Cost, now: float) -> None:
        self.deadline = now + REPORT_SECONDS
        self.cost = cost
        self._measure = measure

    def is_wanted(self, now: float) -> bool:
        return self.cost is not None

    def step(self, now: float) -> list[None]:
        self.cost = None
        self._measure()
        return []


class ChannelMeasurer:
    """Measures the paths' channels from received frames, and reports the best rates to the peer.

    It is called on the recovery thread, which estimates the channel. The control loop then chooses the rates,
    and skips to a pair's newest measurement if it has fallen behind.
    """

    def __init__(self, control_loop: Loop, recovery: Recovery) -> None:
        self._recovery = recovery
        self._choices: NewestCalls[Pair] = NewestCalls(control_loop)

    def good(self, peer: Peer, pair: Pair, reception: Reception, history: History | None, now: float) -> None:
        """Measure the channel from a good frame, if a measurement is due."""
        if not (history and reception.place):
            self._wideband(peer, pair, reception, now)
        elif pair.path.claim(now) and (ppdu := history.keep(reception)):
            self._schedule(peer, pair, reception, lambda: good_channel_state(ppdu.sounding()), now)

    def damaged(self, peer: Peer, pair: Pair, seen: CopySeen, now: float) -> None:
        """Measure the channel from a damaged copy, if a measurement is due."""
        if not (seen.note and seen.reception.place):
            self._wideband(peer, pair, seen.reception, now)
        elif pair.path.claim(now) and (own := Transmission(seen.source, now, seen.reception)).keep():
            measure = partial(damaged_channel_state, seen.note.copy_in(own))
            self._schedule(peer, pair, seen.reception, measure, now)

    def _schedule(
        self,
        peer: Peer,
        pair: Pair,
        reception: Reception,
        measure: Callable[[], ChannelState | None],
        now: float,
    ) -> None:
        """Queue a measurement. Recovering packets comes first, unless the sender's report is overdue."""

        def finish() -> None:
            pair.sounded = now
            self._choices.put(pair, partial(self._choose, peer, pair, reception, measure(), now))

        is_overdue = pair.path.ladder and now - pair.sounded >= REPORT_SECONDS
        self._recovery.scheduler.schedule(
            _Measurement(finish, Cost.ADDING if is_overdue else Cost.CANCELLING, now)
        )

    def _wideband(self, peer: Peer, pair: Pair, reception: Reception, now: float) -> None:
        """Use the single SNR figure that a card or a far radio gives for a frame.

        It is ignored while a local radio measures the path, because that gives the SNR of each subcarrier.
        """
        if reception.snr_db is None or now - pair.sounded < SILENT_SECONDS:
            return
        # Several radios report the same frame in a row, too fast for each to count as a measurement.
        # So the best of the skipped reports is kept for the next one.
        best = max(reception, pair.passed_over or reception, key=lambda one: one.snr_db or 0)
        if pair.path.claim(now):
            pair.passed_over = None
            self._choices.put(pair, partial(self._choose, peer, pair, best, None, now))
        else:
            pair.passed_over = best if pair.path.ladder else None

    def _choose(
        self, peer: Peer, pair: Pair, reception: Reception, state: ChannelState | None, now: float
    ) -> None:
        """On the control loop: record a measurement, and send the peer a rate report if one is due."""
        if now <= pair.path.measured:
            return
        pair.channel = state
        snr = state.snr if state else np.array([10 ** ((reception.snr_db or 0) / 10)])
        pair.path.measure(snr, (pair.reception or reception).rate, state is not None, now)
        peer.account_for_losses()
        if choices := peer.selector.report([one.path for one in peer.pairs], now):
            by_card = {
                one.config.peer_mac + one.nic.mac: choices[one.path]
                for one in peer.pairs
                if one.path in choices and one.config.peer_mac and one.nic.mac
            }
            peer.send(peer.connection.send(rate_report.pack(by_card), Kind.RATES))


def follow(loop: Loop, peer: Peer, report: bytes, now: float) -> None:
    """At the sender: apply the peer's rate report to the pairs that it names."""
    choices = rate_report.unpack(report)
    for pair in peer.pairs:
        path = (pair.nic.mac or b"") + (pair.config.peer_mac or b"")
        if pair.follower and (choice := choices.get(path)):
            pair.steer(now)  # so that the follower knows which packets the report is about
            pair.follower.hear(choice, now)
            pair.steer(now)
            if choice.fresh is not choice.steady:
                loop.call_at(now + rate_report.FRESH_SECONDS, partial(_steer_now, loop, pair))


def _steer_now(loop: Loop, pair: Pair) -> None:
    pair.steer(loop.now)


def review(peer: Peer, now: float) -> None:
    """Log one warning when a pair falls back to its safe rate, and one line when that is over."""
    for pair in peer.pairs:
        if (
            not pair.follower
            or now - pair.since < 2 * SILENT_SECONDS
            or (state := pair.follower.state(now)) == pair.told
        ):
            continue
        subject, pair.told = f"{peer}, {peer.describe(pair)}", state
        if state == FOLLOWING:
            log.info("%s: the rate follows the peer's reports again", subject)
        else:
            log.warning(
                "%s: falling back to the rate %s, as %s", subject, pair.follower.safe.name, _ADVICE[state]
            )
