"""A running connection (Peer) and its paths (Pair), with their keep-alives and statistics."""

import logging
import time
from dataclasses import dataclass, field
from itertools import count
from math import inf

from ssicd.config import model
from ssicd.daemon.nics import Nic
from ssicd.native import packet
from ssicd.net.udp import pack_address, show_address
from ssicd.vc.connection import WHOLE, Connection
from ssicd.vc.health import TIMEOUT, Keepalive, LossCounts, PathHealth, count_losses, path_state
from ssicd.wifi import radiotap
from ssicd.wifi.phy.calibration import ChannelState
from ssicd.wifi.phy.frames import Reception
from ssicd.wifi.phy.rates import Ladder, Rate, ladder_with_code
from ssicd.wifi.rate.follower import FOLLOWING, RateFollower
from ssicd.wifi.rate.selector import MEASURE_SECONDS, REPORT_SECONDS, Path, RateSelector

log = logging.getLogger(__name__)

_PATH_IDS = count()


@dataclass(eq=False)
class Pair:
    """One path of a connection: a NIC of this node, paired with a card or UDP endpoint of the peer."""

    config: model.Pair
    nic: Nic
    health: PathHealth = field(default_factory=PathHealth)
    reception: Reception | None = None
    """How a radio or monitor received the last packet; or the last frame, if no packet came lately."""
    path: Path = field(default_factory=Path)
    """The history of its channel, from which this node chooses the rate that the peer sends at."""
    channel: ChannelState | None = None
    """Its last channel estimate by subcarrier, if a local radio made one."""
    sounded: float = -inf
    """When a radio on this machine last measured its channel."""
    passed_over: Reception | None = None
    """The reception with the best SNR among those that came too soon after the last measurement."""
    follower: RateFollower | None = None
    """Sets the rate that this node sends at. It is None except on a monitor with an automatic rate."""
    told: str = FOLLOWING
    """The follower's state, as last logged."""
    since: float = field(default_factory=time.monotonic)
    """When its follower started."""
    _last_packet: float = -inf

    def __post_init__(self) -> None:
        endpoint = self.config.peer_endpoint
        self.port = self.config.port or 0
        address = self.config.peer_mac or (pack_address(*endpoint) if endpoint else b"")
        self.native = packet.Path(next(_PATH_IDS), self.nic.native, self.port, address)
        """The data plane's side of the path, which keeps the peer's address and the counts."""
        self.native.set_sampling_interval(REPORT_SECONDS)
        self._rate: Rate | None = None

    @property
    def peer(self) -> str | None:
        """The peer's MAC address, or its IP address and port, as text. It is None until that is learnt."""
        address = self.native.state().address
        return (show_address(address) if self.port else address.hex(":")) if address else None

    def state(self, now: float) -> str:
        return path_state(self.native.state().last_heard, now)

    def note(self, reception: Reception, of_packet: bool, now: float) -> None:
        """Remember how a frame was received. Other frames than packets count only when no packets come."""
        self._last_packet = now if of_packet else self._last_packet
        if of_packet or now - self._last_packet > TIMEOUT:
            self.reception = reception

    def follow_link(self) -> None:
        """Take up the NIC's present socket and rate, after any change. Only a monitor's rate can be set."""
        rate = self.nic.config.rate
        if self.port or not (isinstance(rate, Ladder) and self.nic.is_monitor):
            self.follower = None
        elif not self.follower or self.follower.ladder is not rate:
            self.follower, self.since, self._rate = RateFollower(rate), time.monotonic(), None
        if self.follower:
            self.steer(time.monotonic())
        elif not isinstance(rate, Ladder):
            self.native.set_injection(_injection(rate), _injection(rate))
        link = self.nic.links.get(self.port)
        self.native.attach(link.native if link else None)

    def steer(self, now: float) -> None:
        """Tell the follower what has been sent, and tell the data plane which rate to use from now on."""
        if not self.follower:
            return
        if (times := self.native.take_sending_times()) and self._rate:
            self.follower.note_packets(self._rate, *times)
        if (rate := self.follower.rate_for_packets(now)) is not self._rate:
            self._rate = rate
            self.native.set_injection(_injection(rate), _injection(self.follower.safe))

    def send(self, frame: bytes) -> None:
        self.native.send(frame, time.monotonic())


def _injection(rate: Rate) -> tuple[bytes, bool]:
    """The radiotap header that injects at this rate, and whether a QoS field is needed, as in 802.11n."""
    return radiotap.injection_header(rate), rate.mcs is not None


class Peer:
    """A connection as the daemon runs it: with its pairs, its loss statistics and its rate selector."""

    def __init__(self, connection: Connection, joint: bool) -> None:
        self.connection = connection
        self.pairs: list[Pair] = []
        self.reorderer: packet.Reorderer | None = None
        self.tally = LossCounts()
        self.selector = RateSelector(0, joint)
        self.failed = 0
        """How many packets came only as damaged copies and could not be recovered."""
        self._accounted: packet.SessionState | None = None
        self._redundant: bool | None = None
        self._best_before = 0  # packets that the best path had brought when the pairs last changed
        self._whole_before: dict[Pair, int] = {}

    def configure(self, config: model.Connection, nics: dict[str, Nic]) -> None:
        """Adopt the connection's settings. Pairs that stay keep their health and their learnt addresses."""
        self.config = config
        self.selector.target = config.max_failure_rate
        kept = {(pair.config, pair.nic): pair for pair in self.pairs}
        pairs = [kept.get((own, nics[own.nic])) or Pair(own, nics[own.nic]) for own in config.pairs]
        if set(pairs) != set(self.pairs):
            self._best_before = self._by_best_path
            self._whole_before = {pair: pair.native.state().whole for pair in pairs}
        self.pairs = pairs
        if not config.reorder_ms:
            self.reorderer = None  # the data plane still releases what it holds
        elif self.reorderer:
            self.reorderer.set_patience(config.reorder_ms / 1000)
        else:
            self.reorderer = packet.Reorderer(config.reorder_ms / 1000)

    @property
    def hears_damage(self) -> bool:
        """Whether damaged copies of its frames can arrive, which takes a radio or a monitor."""
        return any(pair.nic.radios or pair.nic.is_monitor for pair in self.pairs)

    def send(self, frame: bytes) -> None:
        """Send a control frame on every path."""
        for pair in self.pairs:
            pair.send(frame)

    def keepalives(self, now: float) -> list[tuple[Pair, bytes]]:
        """Make the next keep-alive frame for each path. The caller sends them."""
        return [
            (
                pair,
                self.connection.send_keepalive(
                    pair.health, now, pair.follower.ladder.code if pair.follower else 0
                ),
            )
            for pair in self.pairs
        ]

    def hear(self, pair: Pair, keepalive: Keepalive, event: packet.ControlEvent) -> None:
        """Update the statistics from a keep-alive that has arrived on this pair."""
        run, counts = event.control.run, event.state
        assert counts
        pair.health.hear(keepalive, run, counts.whole, counts.detected, event.time)
        pair.path.ladder = ladder_with_code(keepalive.ladder)
        pair.native.set_sampling_interval(MEASURE_SECONDS if pair.path.ladder else REPORT_SECONDS)
        self.tally.update(run, keepalive.packets, event.delivered + self.failed, event.delivered)

    def account_for_losses(self) -> None:
        """Tell the rate selector what has been lost since it was last told."""
        before, self._accounted = self._accounted, self.connection.session.state()
        self.selector.account(*count_losses(before, self._accounted))

    @property
    def saved_by_duplication(self) -> int:
        """How many more packets came whole than the best path alone brought."""
        return max(self.connection.delivered[WHOLE] - self._by_best_path, 0)

    @property
    def _by_best_path(self) -> int:
        since = (pair.native.state().whole - before for pair, before in self._whole_before.items())
        return self._best_before + max(since, default=0)

    def review_redundancy(self, now: float) -> None:
        """Log one warning when fewer than two paths are left, and one when they are back."""
        states = [(pair, pair.state(now)) for pair in self.pairs]
        up = sum(state == "up" for _, state in states)
        vci, paths = self.connection.vci, len(states)
        first_heard = self.connection.session.state().first_heard
        if up >= min(paths, 2):
            if self._redundant is False:
                log.warning("connection %d: redundancy is back, with %d of %d paths", vci, up, paths)
            self._redundant = True
        elif self._redundant or (self._redundant is None and now - first_heard > TIMEOUT):
            silent = ", ".join(f"{pair.config} ({pair.nic.state})" for pair, state in states if state != "up")
            log.warning(
                "connection %d: redundancy is lost, with %d of %d paths; silent: %s", vci, up, paths, silent
            )
            self._redundant = False
