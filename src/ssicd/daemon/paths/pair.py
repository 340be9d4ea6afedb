"""One path of a running connection: its socket, its addresses, its size and its rate."""

import time
from dataclasses import dataclass, field
from itertools import count
from math import inf

from ssicd.config import model
from ssicd.daemon.nics import Nic
from ssicd.native import packet
from ssicd.native.packet import PathKind
from ssicd.net import sockets
from ssicd.net.udp import Ends
from ssicd.vc.frame import MAX_PAYLOAD, OVERHEAD
from ssicd.vc.health import TIMEOUT, PathHealth, path_state
from ssicd.vc.keepalive import Flag
from ssicd.vc.path_size import ProbeAnswer, SizeSearch
from ssicd.vc.path_use import PathUse, Use
from ssicd.wifi import radiotap
from ssicd.wifi.phy.calibration import ChannelState
from ssicd.wifi.phy.frames import Reception
from ssicd.wifi.phy.rates import Ladder, Rate
from ssicd.wifi.rate.follower import FOLLOWING, RateFollower
from ssicd.wifi.rate.selector import REPORT_SECONDS, Path

LONGEST_REDIAL = 20.0
"""A silent path that calls tries anew after TIMEOUT, and then ever less often, down to once in this time."""
BUSY_SIZE_CHECK, IDLE_SIZE_CHECK, STANDBY_SIZE_CHECK = 10.0, 600.0, 3600.0
"""Seconds between two checks of a path's size: while it carries packets, while idle, and on standby."""

_PATH_IDS = count()
_FREE_PORTS = count(-1, -1)


@dataclass(eq=False)
class Pair:
    """One path of a connection: a NIC of this node, paired with a card or UDP endpoint of the peer."""

    config: model.Pair
    nic: Nic
    usage: PathUse
    health: PathHealth = field(default_factory=PathHealth)
    sizes: SizeSearch = field(default_factory=SizeSearch)
    probe_answer: ProbeAnswer = field(default_factory=ProbeAnswer)
    last_keepalive: float = -inf
    """When its last regular keep-alive was sent."""
    is_news: bool = True
    """Whether its socket or its address has changed, so that the peer should hear from it at once."""
    attempt: int = 0
    """How often it has tried anew, by looking its host up and taking another port, because it was silent."""
    caller: int | None = None
    """If it listens, the peer's number for the path that calls it."""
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
        config = self.config
        self.kind = (
            PathKind.LINK_LAYER
            if config.peer_mac
            else PathKind.CALLING
            if config.peer_endpoint
            else PathKind.CALLED
        )
        self.link_key = config.port or (next(_FREE_PORTS) if config.is_udp else 0)
        """The key of its socket in its NIC's `links`."""
        self.native = packet.Path(next(_PATH_IDS), self.nic.native, self.kind)
        """The data plane's side of the path, which keeps the counts."""
        self.native.set_sampling_interval(REPORT_SECONDS)
        self.address = config.peer_mac or b""
        """The peer's MAC address, or the packed `Ends` for UDP. It is empty until they are known."""
        self.native.set_address(self.address)
        self.link: sockets.Link | None = None
        self._rate: Rate | None = None
        self._lives = 0
        self._aimed: Ends | None = None
        self._dialled, self._patience = time.monotonic(), TIMEOUT
        self._size_checked, self._offered_then = -inf, 0

    @property
    def peer(self) -> str | None:
        """The peer's MAC address, or its IP address and port, as text. It is None until that is learnt."""
        if self.address:
            return str(Ends.unpack(self.address)) if self.config.is_udp else self.address.hex(":")
        return str(self.config.peer_endpoint) if self.config.peer_endpoint else None

    @property
    def last_heard(self) -> float:
        return max(self.native.state().last_heard, self.usage.last_heard)

    def state(self, now: float) -> str:
        return path_state(self.last_heard, now, self.usage.timeout)

    def observe(self, now: float) -> PathUse:
        """Bring `usage` up to date with what the data plane and the keep-alives have shown."""
        use, health = self.usage, self.health
        use.last_heard, use.hears_damage, health.timeout = self.last_heard, self.hears_damage, use.timeout
        use.round_trip = health.round_trip if health.two_way(now) else None
        if now - use.last_heard > use.timeout:
            self._size_checked = -inf  # it may come back by another way
        return use

    @property
    def hears_damage(self) -> bool:
        """Whether damaged copies can arrive on it, which takes a radio or a monitor."""
        return not self.config.is_udp and bool(self.nic.radios or self.nic.is_monitor)

    def move_to(self, address: bytes) -> None:
        if address != self.address:
            self.address, self.is_news, self._size_checked = address, True, -inf
            self.native.set_address(address)

    def aim(self, ends: Ends | None) -> None:
        """Call these ends, unless they are as before, in which case `answer_from` may have bettered them."""
        if ends != self._aimed:
            self._aimed = ends
            self.move_to(ends.pack() if ends else b"")

    def answer_from(self, heard: Ends) -> None:
        """Send from the address that the peer calls, as a firewall before it may let nothing else in."""
        if self._aimed and heard[:2] == self._aimed[:2]:
            self.move_to(heard.pack())

    def redial(self, now: float) -> None:
        """Begin another attempt, if the path calls and has not worked both ways for long enough."""
        if self.kind is not PathKind.CALLING or not (self.nic.interface and self.nic.interface.carrier):
            self._dialled, self._patience = now, TIMEOUT
        elif self.health.two_way(now):
            self._dialled, self._patience = self.health.echoed, TIMEOUT
        elif now - self._dialled >= self._patience:
            self._dialled, self._patience = now, min(1.5 * self._patience, LONGEST_REDIAL)
            self.attempt, self._aimed = self.attempt + 1, None
            if self.state(now) != "up":  # or else a new port would end the direction that still works
                self.link_key = self.config.port or next(_FREE_PORTS)

    @property
    def narrowed_size(self) -> int | None:
        """The longest frame that crosses it, if that is known to be less than its NIC can send."""
        size = self.sizes.size
        return size if size and size < self.sizes.ceiling else None

    def begin_size_check(self, now: float) -> bool:
        """Begin to probe its size if that is due, and return whether so. A radio link is never probed."""
        if self.hears_damage or self.usage.peer_flags & Flag.RADIO or not (self.link and self.nic.interface):
            self.sizes.forget()
            return False
        ceiling = min(self.nic.interface.mtu - sockets.OVERHEAD[self.link.kind], MAX_PAYLOAD + OVERHEAD)
        offered = self.native.state().offered
        interval = BUSY_SIZE_CHECK if offered != self._offered_then else IDLE_SIZE_CHECK
        interval = STANDBY_SIZE_CHECK if self.usage.use is Use.STANDBY else interval
        if ceiling == self.sizes.ceiling and (self.sizes.is_running or now - self._size_checked < interval):
            return False
        self._size_checked, self._offered_then = now, offered
        self.sizes.begin(ceiling)
        return True

    def note(self, reception: Reception, of_packet: bool, now: float) -> None:
        """Remember how a frame was received. Other frames than packets count only when no packets come."""
        self._last_packet = now if of_packet else self._last_packet
        if of_packet or now - self._last_packet > TIMEOUT:
            self.reception = reception

    def follow_link(self) -> None:
        """Take up the NIC's present socket and rate, after any change. Only a monitor's rate can be set."""
        rate = self.nic.config.rate
        if self.config.is_udp or not (isinstance(rate, Ladder) and self.nic.is_monitor):
            self.follower = None
        elif not self.follower or self.follower.ladder is not rate:
            self.follower, self.since, self._rate = RateFollower(rate), time.monotonic(), None
        if self.follower:
            self.steer(time.monotonic())
        elif not isinstance(rate, Ladder):
            self.native.set_injection(_injection(rate), _injection(rate))
        # After a change of port, the old socket serves until the new one is open.
        link = self.nic.links.get(self.link_key) or (
            self.link if self.link in self.nic.links.values() else None
        )
        self.is_news |= (link, self.nic.lives) != (self.link, self._lives)
        self.link, self._lives = link, self.nic.lives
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

    def send(self, frame: bytes, is_probe: bool = False) -> None:
        self.native.send(frame, time.monotonic(), is_probe)


def _injection(rate: Rate) -> tuple[bytes, bool]:
    """The radiotap header that injects at this rate, and whether a QoS field is needed, as in 802.11n."""
    return radiotap.injection_header(rate), rate.mcs is not None
