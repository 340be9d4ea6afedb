"""Joins the two ends of `rate: auto` to a running node, and keeps each pair's channel state."""

import logging
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from ssicd.aggregate.combiner import Recovered, Sighting
from ssicd.aggregate.sounding import damaged_channel_state
from ssicd.daemon.loop import Loop
from ssicd.daemon.pairs import Pair, Peer
from ssicd.daemon.recovery import RecoveryThread
from ssicd.vc.frame import Kind
from ssicd.wifi import rate_report
from ssicd.wifi.calibration import ChannelState, good_channel_state
from ssicd.wifi.follower import FOLLOWING, IGNORED, NO_REPORTS, SILENT_SECONDS
from ssicd.wifi.frames import Reception
from ssicd.wifi.selector import REPORT_SECONDS

log = logging.getLogger(__name__)

_SNAPSHOT_BYTES = 1 << 20  # at most
_ADVICE = {
    NO_REPORTS: "the peer sends no reports; it needs a radio or monitor that tells the SNR, and a way back",
    IGNORED: "the card ignores the rate asked for; use one that obeys, such as an ath9k or mt76x2",
}


class Measurer:
    """Calibration runs on the recovery thread, and the choice on the data loop."""

    def __init__(self, loop: Loop, recovery: RecoveryThread) -> None:
        self._loop = loop
        self._recovery = recovery

    def good(self, peer: Peer, pair: Pair, reception: Reception) -> None:
        """From any thread."""
        if sounding := reception.sounding:
            if self._is_due(pair, now := time.monotonic()):
                measure = partial(self._measure, peer, pair, reception, partial(good_channel_state, sounding))
                self._recovery.submit_job(
                    (pair.nic, "channel"), measure, min(sounding.snapshot.size, _SNAPSHOT_BYTES)
                )
                pair.sounded = now
        else:
            self._wideband(peer, pair, reception)

    def damaged(self, peer: Peer, pair: Pair, sighting: Sighting) -> None:
        """On the recovery thread."""
        copy = sighting.copy
        if not (copy and copy.field and copy.field.snapshot):
            self._wideband(peer, pair, sighting.reception)
        elif self._is_due(pair, now := time.monotonic()):
            header, pair.sounded = peer.connection.inbound_header.encode(sighting.vcs), now
            self._measure(peer, pair, sighting.reception, partial(damaged_channel_state, copy, header), now)

    def _is_due(self, pair: Pair, now: float) -> bool:
        """When the budget is low, recovery comes first."""
        return not (
            self._recovery.combiner.hurried and now - pair.sounded < REPORT_SECONDS
        ) and pair.path.claim(now)

    def _wideband(self, peer: Peer, pair: Pair, reception: Reception) -> None:
        """From a card or a far radio, which tell no more. A radio here has the better word."""
        now = time.monotonic()
        if reception.snr_db is None or now - pair.sounded < SILENT_SECONDS:
            return
        # Several radios report one frame in a row. The best of those passed over speaks the next time.
        best = max(reception, pair.passed_over or reception, key=lambda one: one.snr_db or 0)
        if pair.path.claim(now):
            pair.passed_over = None
            self._loop.call_soon(partial(self._choose, peer, pair, best, None, now))
        else:
            pair.passed_over = best if pair.path.ladder else None

    def _measure(
        self,
        peer: Peer,
        pair: Pair,
        reception: Reception,
        measure: Callable[[], ChannelState | None],
        now: float,
    ) -> list[Recovered]:
        self._loop.call_soon(partial(self._choose, peer, pair, reception, measure(), now))
        return []

    def _choose(
        self, peer: Peer, pair: Pair, reception: Reception, state: ChannelState | None, now: float
    ) -> None:
        if now <= pair.path.measured:
            return
        pair.channel = state
        snr = state.snr if state else np.array([10 ** ((reception.snr_db or 0) / 10)])
        pair.path.measure(snr, (pair.reception or reception).rate, state is not None, now)
        peer.selector.account(*peer.connection.take_losses())
        if choices := peer.selector.report([one.path for one in peer.pairs], now):
            by_card = {
                one.config.peer_mac + one.nic.mac: choices[one.path]
                for one in peer.pairs
                if one.path in choices and one.config.peer_mac and one.nic.mac
            }
            peer.send([peer.connection.send(rate_report.pack(by_card), Kind.RATES)])


def follow(peer: Peer, report: bytes, now: float) -> None:
    choices = rate_report.unpack(report)
    for pair in peer.pairs:
        if pair.follower and (choice := choices.get((pair.nic.mac or b"") + (pair.address or b""))):
            pair.follower.hear(choice, now)


def review(peer: Peer, now: float) -> None:
    """One warning when a pair falls back to its safe rate, and one line when that is over."""
    for pair in peer.pairs:
        if (
            not pair.follower
            or now - pair.since < 2 * SILENT_SECONDS
            or (state := pair.follower.state(now)) == pair.told
        ):
            continue
        subject, pair.told = f"connection {peer.connection.vci}, {pair.config}", state
        if state == FOLLOWING:
            log.info("%s: the rate follows the peer's reports again", subject)
        else:
            log.warning(
                "%s: falling back to the rate %s, as %s", subject, pair.follower.safe.name, _ADVICE[state]
            )
