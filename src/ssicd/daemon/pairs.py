"""The paths of each connection, and their keep-alives."""

import logging
import time
from dataclasses import dataclass, field
from math import inf

from ssicd.config import model
from ssicd.daemon.nics import Nic
from ssicd.links.monitor import MonitorLink
from ssicd.links.sockets import send_failure
from ssicd.links.udp import pack_address, show_address
from ssicd.vc.connection import Connection
from ssicd.vc.frame import is_packet
from ssicd.vc.health import TIMEOUT, Keepalive, PathHealth, Tally
from ssicd.vc.reorder import Reorderer
from ssicd.wifi.calibration import ChannelState
from ssicd.wifi.follower import FOLLOWING, Follower
from ssicd.wifi.frames import Reception
from ssicd.wifi.rates import Ladder, ladder_with_code
from ssicd.wifi.selector import Path, Selector

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Pair:
    config: model.Pair
    nic: Nic
    health: PathHealth = field(default_factory=PathHealth)
    reception: Reception | None = None
    """Of the last frame that a radio or monitor heard; a packet, if any came lately."""
    path: Path = field(default_factory=Path)
    channel: ChannelState | None = None
    sounded: float = -inf
    """When a radio here last measured it."""
    passed_over: Reception | None = None
    follower: Follower | None = None
    told: str = FOLLOWING
    """The follower's state, as last logged."""
    since: float = field(default_factory=time.monotonic)
    _last_packet: float = -inf

    def __post_init__(self) -> None:
        endpoint = self.config.peer_endpoint
        self.port = self.config.port or 0
        self.address = self.config.peer_mac or (pack_address(*endpoint) if endpoint else None)
        self.roams = self.address is None
        """Whether the peer's address is learnt."""

    @property
    def peer(self) -> str | None:
        return (self.address and (show_address(self.address) if self.port else self.address.hex(":"))) or None

    def note(self, reception: Reception, of_packet: bool) -> None:
        now = time.monotonic()
        self._last_packet = now if of_packet else self._last_packet
        if of_packet or now - self._last_packet > TIMEOUT:
            self.reception = reception

    def follow_link(self) -> None:
        """Only a monitor's rate can be set."""
        rate = self.nic.config.rate
        if not (isinstance(rate, Ladder) and isinstance(self.nic.links.get(self.port), MonitorLink)):
            self.follower = None
        elif not self.follower or self.follower.ladder is not rate:
            self.follower, self.since = Follower(rate), time.monotonic()

    def send(self, frames: list[bytes]) -> None:
        if self.address and (link := self.nic.links.get(self.port)):
            if self.follower and isinstance(link, MonitorLink):  # control frames go safely
                link.rate = (
                    self.follower.rate_for_packets(time.monotonic())
                    if is_packet(frames[0])
                    else self.follower.safe
                )
            self.nic.sent += link.send(self.address, frames)
        else:
            self.count_unsent(len(frames))

    def count_unsent(self, frames: int, error: int = 0) -> None:
        """Without an errno, they could not even be tried."""
        untried = "peer_unknown" if self.port in self.nic.links else "link_down"
        self.nic.drops[send_failure(error) if error else untried] += frames


class Peer:
    """A connection with its pairs."""

    def __init__(self, connection: Connection, joint: bool) -> None:
        self.connection = connection
        self.pairs: list[Pair] = []
        self.reorderer: Reorderer | None = None
        self.tally = Tally()
        self.selector = Selector(0, joint)
        self.failed = 0
        """Packets of which only damaged copies came, in vain."""
        self._by_origin: dict[tuple[Nic, int | bytes], Pair] = {}
        self._redundant: bool | None = None
        self._best_before = 0  # packets that the best path had brought when the pairs last changed
        self._whole_before: dict[Pair, int] = {}

    def configure(self, config: model.Connection, nics: dict[str, Nic]) -> None:
        """Pairs that stay keep their health and their learnt addresses."""
        self.config = config
        self.selector.target = config.max_failure_rate
        kept = {(pair.config, pair.nic): pair for pair in self.pairs}
        pairs = [kept.get((own, nics[own.nic])) or Pair(own, nics[own.nic]) for own in config.pairs]
        if set(pairs) != set(self.pairs):
            self._best_before = self._by_best_path
            self._whole_before = {pair: pair.health.whole for pair in pairs}
        self.pairs = pairs
        self._by_origin = {(pair.nic, pair.config.peer_mac or pair.port): pair for pair in self.pairs}
        if not config.reorder_ms:
            self.reorderer = None  # its alarm releases what it holds
        elif self.reorderer:
            self.reorderer.patience = config.reorder_ms / 1000
        else:
            self.reorderer = Reorderer(config.reorder_ms / 1000)

    def pair_for(self, nic: Nic, origin: int | bytes) -> Pair | None:
        """`origin`: the UDP port that a frame came to, or the MAC address that it came from."""
        return self._by_origin.get((nic, origin))

    def send(self, frames: list[bytes]) -> None:
        for pair in self.pairs:
            pair.send(frames)

    def keepalives(self, now: float) -> list[tuple[Pair, bytes]]:
        return [
            (
                pair,
                self.connection.send_keepalive(
                    pair.health, now, pair.follower.ladder.code if pair.follower else 0
                ),
            )
            for pair in self.pairs
        ]

    def hear(self, pair: Pair, keepalive: Keepalive, now: float) -> None:
        run, delivered = self.connection.peer_run, self.connection.delivered.total()
        pair.health.hear(keepalive, run, now)
        pair.path.ladder = ladder_with_code(keepalive.ladder)
        self.tally.update(run, keepalive.packets, delivered + self.failed, delivered)

    @property
    def saved_by_duplication(self) -> int:
        """Packets that came whole, beyond those that the best path alone brought."""
        return max(self.connection.delivered["whole"] - self._by_best_path, 0)

    @property
    def _by_best_path(self) -> int:
        since = (pair.health.whole - before for pair, before in self._whole_before.items())
        return self._best_before + max(since, default=0)

    def review_redundancy(self, now: float) -> None:
        """One warning when fewer than two paths are left, and one when that is over."""
        states = [(pair, pair.health.state(now)) for pair in self.pairs]
        up = sum(state == "up" for _, state in states)
        vci, count = self.connection.vci, len(states)
        if up >= min(count, 2):
            if self._redundant is False:
                log.warning("connection %d: redundancy is back, with %d of %d paths", vci, up, count)
            self._redundant = True
        elif self._redundant or (self._redundant is None and now - self.connection.first_heard > TIMEOUT):
            silent = ", ".join(f"{pair.config} ({pair.nic.state})" for pair, state in states if state != "up")
            log.warning(
                "connection %d: redundancy is lost, with %d of %d paths; silent: %s", vci, up, count, silent
            )
            self._redundant = False
