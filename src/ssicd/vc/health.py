"""How one path of a connection is doing, from the keep-alives that cross it."""

import struct
from collections import deque
from math import inf
from typing import NamedTuple

from ssicd.native.packet import SessionState

INTERVAL = 1.0
TIMEOUT = 5.0
"""Seconds without an authentic frame after which a path is down."""
RECENT = 10
"""Keep-alives over which loss is measured."""

_LAYOUT = struct.Struct(">QQIQQIB")
KEEPALIVE_BYTES = _LAYOUT.size


class Keepalive(NamedTuple):
    sequence: int
    """Of the sender's last frame of any other kind."""
    packets: int
    """That it has sent in this run."""
    number: int
    """Of keep-alives on this path."""
    time_us: int
    echo_us: int
    """The time in the last keep-alive that it heard on this path; 0 if none lately."""
    held_us: int
    """For how long it has had that."""
    ladder: int
    """The code of the rates among which the peer may choose for this path; 0 if it may not."""

    def pack(self) -> bytes:
        return _LAYOUT.pack(*self)

    @classmethod
    def unpack(cls, payload: bytes) -> "Keepalive | None":
        return cls._make(_LAYOUT.unpack_from(payload)) if len(payload) >= KEEPALIVE_BYTES else None


class LossCounts:
    """Packets that the peer says that it sent, and what became of them here.

    Each keep-alive adds what has happened since the one before, if that was of the same run.
    """

    def __init__(self) -> None:
        self.sent = self.detected = self.delivered = 0
        self._last: tuple[bytes, int, int, int] | None = None

    def update(self, run: bytes, sent: int, detected: int, delivered: int) -> None:
        if self._last and self._last[0] == run:
            if sent < self._last[1]:  # overtaken by one on a faster path
                return
            self.sent += sent - self._last[1]
            self.detected += detected - self._last[2]
            self.delivered += delivered - self._last[3]
        self._last = run, sent, detected, delivered

    def rates(self) -> dict[str, float | None]:
        """As in the SSIC paper: never detected, failed although detected, and failed in all."""

        def missing(part: int, whole: int) -> float | None:
            return max(1 - part / whole, 0.0) if whole else None

        return {
            "plr": missing(self.detected, self.sent),
            "per": missing(self.delivered, self.detected),
            "fr": missing(self.delivered, self.sent),
        }


def count_losses(before: SessionState | None, after: SessionState) -> tuple[int, int]:
    """Between two states of a session: the frames that the peer has sent, and how many more are missing.

    The second figure is negative if frames that were missing have come late.
    """
    if before is None or before.peer_run != after.peer_run:
        return after.arrived, 0
    arrived = after.arrived - before.arrived
    sent = after.window_end - before.window_end if before.window_end > after.window_start else arrived
    return sent, sent - arrived


def path_state(last_heard: float, now: float) -> str:
    """`unheard` is all that the sending end of a one-way link can know."""
    return "up" if now - last_heard < TIMEOUT else "unheard" if last_heard == -inf else "down"


class PathHealth:
    def __init__(self) -> None:
        self.round_trip: float | None = None
        self.tally = LossCounts()
        self._sent = self._heard = 0
        self._run = b""
        self._echo = (0, -inf)
        self._echoed = -inf
        self._recent: deque[tuple[int, int]] = deque(maxlen=RECENT + 1)  # frames sent, and heard

    def two_way(self, now: float) -> bool:
        return now - self._echoed < TIMEOUT

    @property
    def loss(self) -> float | None:
        """The recent share of frames, keep-alives among them, that did not come whole."""
        recent = tuple(self._recent)
        if len(recent) < 2:
            return None
        return max(1 - (recent[-1][1] - recent[0][1]) / max(recent[-1][0] - recent[0][0], 1), 0.0)

    def next_keepalive(self, sequence: int, packets: int, now: float, ladder: int) -> Keepalive:
        self._sent += 1
        time_us, heard = self._echo
        echo = (time_us, int((now - heard) * 1e6)) if 0 <= now - heard < TIMEOUT else (0, 0)
        return Keepalive(sequence, packets, self._sent % (1 << 32), int(now * 1e6) + 1, *echo, ladder)

    def hear(self, keepalive: Keepalive, run: bytes, whole: int, detected: int, now: float) -> None:
        """`whole`, `detected`: how many packets have so far come whole on this path, and come at all."""
        if run != self._run:
            self._run = run
            self._recent.clear()
        self._heard += 1
        self._recent.append((keepalive.packets + keepalive.number, whole + self._heard))
        self.tally.update(run, keepalive.packets, detected, whole)
        self._echo = keepalive.time_us, now
        sample = now - (keepalive.echo_us + keepalive.held_us) / 1e6
        if keepalive.echo_us and -1e-3 < sample < 60:
            smoothed = self.round_trip if self.round_trip is not None and self.two_way(now) else sample
            self.round_trip, self._echoed = max(smoothed + (sample - smoothed) / 4, 0), now
