"""One end of a virtual connection: its runs, its keys, and its answers to control frames.

The rules for accepting a frame are in native/packet/session.hpp. See docs/frame.md.
"""

import secrets
from collections import Counter
from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

from ssicd.fec.crc import crc_distance
from ssicd.native import packet
from ssicd.vc.frame import (
    EPOCH_BYTES,
    KEEPALIVES,
    MAX_EPOCH,
    OVERHEAD,
    RUN_BYTES,
    SALT_BYTES,
    STAMP,
    Kind,
    Suite,
    epoch_of,
    make_run,
    native_flow,
    read_stamp,
)
from ssicd.vc.header import VCS_MASK, HeaderEncoder, flow_of
from ssicd.vc.health import Keepalive, PathHealth

ANSWER_INTERVAL = 0.2
"""Seconds between two answers of one kind, however many frames ask for them."""

WHOLE = "whole"
WAYS = (WHOLE, "alone", "sum", "subset", "channel", "exchange", "search", "pilots", "reliability_exchange")
"""The ways in which a packet can come: whole, or by one of the methods of recovery."""

_NEAR_CRC = 8  # wrong bits in the CRC itself that a recovered frame may have; any other error makes about 16


class SavedState(NamedTuple):
    """What a connection should remember across restarts."""

    epoch: int = 0
    """The last that it sent under."""
    peer_run: bytes = b""
    peer_sequence: int = -1
    """The highest accepted in that run."""


class Reaction(NamedTuple):
    """What a control frame brings, and what it calls for."""

    answers: list[bytes]
    """Frames to send on every path."""
    keepalive: Keepalive | None = None
    rate_report: bytes | None = None


class Connection:
    """Any thread may read it and `send` on it. The other changes are for one thread."""

    def __init__(
        self,
        vci: int,
        direction: int,
        keys: Sequence[bytes],
        memory: SavedState,
        clock_ms: int,
        random_bytes: Callable[[int], bytes] = secrets.token_bytes,
    ) -> None:
        """The wall clock, however wrong, only helps a sender that has lost its memory.

        The first key seals, and any may open. With none, the connection is insecure.
        """
        self.vci = vci
        self.keyed = bool(keys)
        self.inbound_flow = flow_of(vci, 1 - direction)
        self.outbound_flow = flow_of(vci, direction)
        self.inbound_header = HeaderEncoder(self.inbound_flow)
        self.receivers = 1
        """How many cards and radios can each report a copy of its frames; for the owner to set."""
        self.welcomed = False
        """Whether the peer has shown that it accepts this run."""
        self.session = packet.Session(
            native_flow(self.inbound_flow),
            native_flow(self.outbound_flow),
            keys or [b""],
            memory.peer_run,
            memory.peer_sequence + 1,
        )
        self._random_bytes = random_bytes
        self._answered = {Kind.WELCOME: -inf, Kind.REFUSAL: -inf}
        self._newest_report = (b"", -1)
        self._accounted: packet.SessionState | None = None
        self._begin_run(max(memory.epoch + 1, min(clock_ms, MAX_EPOCH // 2)))

    @property
    def memory(self) -> SavedState:
        state = self.session.state()
        return SavedState(epoch_of(state.own_run), state.peer_run, state.window_end - 1)

    @property
    def delivered(self) -> Counter[str]:
        """Packets, by the way in which they came."""
        return +Counter(dict(zip(WAYS, self.session.delivered(), strict=False)))

    @property
    def drops(self) -> Counter[str]:
        return Counter(self.session.drops.counts())

    def set_keys(self, keys: Sequence[bytes]) -> None:
        self.session.set_keys(keys or [b""])

    def send(self, payload: bytes, kind: int = Kind.PACKET) -> bytes:
        """The next frame, which is the same on every path."""
        return self.session.seal(kind, payload)

    def send_keepalive(self, path: PathHealth, now: float, ladder: int = 0) -> bytes:
        """A frame for that path alone."""
        state = self.session.state()
        keepalive = path.next_keepalive(
            state.sequence, state.packets_sent - self._sent_before_run, now, ladder
        )
        return self.session.seal_keepalive(keepalive.pack())

    def react(self, control: packet.Control, now: float) -> Reaction:
        kind, run, payload = control.kind, control.run, control.payload
        if control.is_of_old_run:
            # A refusal counts even so, as both ends may have lost their memory.
            answers = self._heed_refusal(payload) if kind == Kind.REFUSAL else []
            held = self.session.state().peer_run[:EPOCH_BYTES]
            return Reaction(answers + self._answer(Kind.REFUSAL, run + held, now))

        if control.begins_run:
            self._answered[Kind.WELCOME] = -inf
        answers = self._answer(Kind.WELCOME, run, now) if control.begins_run or kind == Kind.HELLO else []
        if control.sequence >= KEEPALIVES:
            return Reaction(answers, keepalive=Keepalive.unpack(payload))
        if kind == Kind.WELCOME and payload[:RUN_BYTES] == self._run and not self.welcomed:
            # This frame is younger than our run, so all that is older may be a recording.
            self.session.refuse_up_to(run, control.sequence)
            self.welcomed = True
        elif kind == Kind.REFUSAL:
            answers += self._heed_refusal(payload)
        elif kind == Kind.RATES and (run, control.sequence) > self._newest_report:
            self._newest_report = run, control.sequence
            return Reaction(answers, rate_report=payload)
        elif kind not in (Kind.PACKET, Kind.HELLO, Kind.WELCOME, Kind.RATES):
            self.session.drops.add("unknown_kind", 1)
        return Reaction(answers)

    def is_authentic(self, frame: bytes) -> bool:
        """Whether the peer sealed this guess at a frame, at any time. Changes nothing."""
        return (
            len(frame) >= OVERHEAD
            and crc_distance(frame[: OVERHEAD + read_stamp(frame).length]) <= _NEAR_CRC
            and self.session.is_authentic(frame)
        )

    def take_losses(self) -> tuple[int, int]:
        """Since the last call: frames that the peer has sent, and how many more of them are missing."""
        before, state = self._accounted, self.session.state()
        self._accounted = state
        if before is None or before.peer_run != state.peer_run:
            return state.arrived, 0
        arrived = state.arrived - before.arrived
        sent = state.window_end - before.window_end if before.window_end > state.window_start else arrived
        return sent, sent - arrived

    def expected_stamp(self, vcs: int, length: int) -> tuple[bytes, bytes]:
        """The likeliest stamp of a frame of this length, and a mask of the bits that cannot be told yet."""
        suite, run = Suite.CHACHA20_POLY1305 if self.keyed else Suite.OPEN, self.session.state().peer_run
        stamp = STAMP.pack(suite, Kind.PACKET, length - OVERHEAD, run, self.session.nearest_sequence(vcs))
        return stamp, bytes(4) + (b"\0" if run else b"\xff") * (STAMP.size - 4)

    def _begin_run(self, epoch: int) -> None:
        # A fresh salt means a fresh key, so nonces cannot repeat whatever the epoch. A random first
        # number keeps the VCS of one run from being taken for that of another.
        self._run = make_run(min(epoch, MAX_EPOCH), self._random_bytes(SALT_BYTES))
        self._sent_before_run = self.session.state().packets_sent
        self.session.begin_run(self._run, int.from_bytes(self._random_bytes(4), "big") & VCS_MASK)
        self.welcomed = False

    def _heed_refusal(self, payload: bytes) -> list[bytes]:
        """A refusal that names our current run cannot be a recording."""
        if payload[:RUN_BYTES] != self._run:
            return []
        self._begin_run(max(epoch_of(payload[RUN_BYTES:]), epoch_of(self._run)) + 1)
        return [self.send(b"", Kind.HELLO)]

    def _answer(self, kind: Kind, payload: bytes, now: float) -> list[bytes]:
        if now - self._answered[kind] < ANSWER_INTERVAL:
            return []
        self._answered[kind] = now
        return [self.send(payload, kind)]
