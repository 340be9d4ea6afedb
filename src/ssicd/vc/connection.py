"""One end of a virtual connection, and its rules for restarts and replays. See docs/frame.md."""

import secrets
from collections import Counter
from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

from ssicd.fec.crc import crc_distance
from ssicd.native import Session, Window
from ssicd.vc.frame import (
    EPOCH_BYTES,
    KEEPALIVES,
    MAX_EPOCH,
    OVERHEAD,
    RUN_BYTES,
    SALT_BYTES,
    STAMP,
    Kind,
    RunCipher,
    Suite,
    epoch_of,
    is_intact,
    make_run,
    read_stamp,
)
from ssicd.vc.header import HEADER_BYTES, VCS_BITS, VCS_MASK, HeaderEncoder, flow_of
from ssicd.vc.health import Keepalive, PathHealth

ANSWER_INTERVAL = 0.2
"""Seconds between two answers of one kind, however many frames ask for them."""

VCS_TRUST = 2.0
"""Seconds of silence after which the peer may have restarted, and a bare VCS proves nothing."""

WINDOW = 1 << 16
"""How many frames late the only good copy may come."""

_KEEPALIVE_WINDOW = 1024
_NEAR_CRC = 8  # wrong bits in the CRC itself that a recovered frame may have; any other error makes about 16


class Memory(NamedTuple):
    """What a connection should remember across restarts."""

    epoch: int = 0
    """The last that it sent under."""
    peer_run: bytes = b""
    peer_sequence: int = -1
    """The highest accepted in that run."""


class Connection:
    """`receive` and `send` are for one thread; `authentic` and `has_seen` may be called from others."""

    def __init__(
        self,
        vci: int,
        direction: int,
        keys: Sequence[bytes],
        memory: Memory,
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
        self.packets_sent = 0
        self.delivered: Counter[str] = Counter()
        """Packets, by how they came."""
        self.drops: Counter[str] = Counter()
        self.outbox: list[bytes] = []
        """Control frames for the owner to send. At most one of each kind is added a call."""
        self.welcomed = False
        """Whether the peer has shown that it accepts this run."""
        self.first_heard, self.last_heard = inf, -inf
        self.accepted = 0
        """Fresh and authentic frames so far. The next two attributes describe the last of them."""
        self.last_sequence = -1
        self.keepalive: Keepalive | None = None
        self.rate_report: bytes | None = None
        """The newest, until the owner takes it."""
        self.paths = 1
        """On how many a damaged copy can come; for the owner to set."""

        self._keys: Sequence[bytes | None] = keys or [None]
        self._suite = Suite.CHACHA20_POLY1305 if keys else Suite.OPEN
        self._random_bytes = random_bytes
        self._answered = {Kind.WELCOME: -inf, Kind.REFUSAL: -inf}
        self._newest_report = self._accounted_to = self._arrived = 0
        self.session: Session[RunCipher] = Session()
        """The ciphers, window and sequence number in force, which the express lane shares."""
        self.session.peer = RunCipher(self._keys[0], self.inbound_flow, memory.peer_run)
        self._open_windows(memory.peer_sequence + 1)
        self._begin_run(max(memory.epoch + 1, min(clock_ms, MAX_EPOCH // 2)))

    @property
    def memory(self) -> Memory:
        return Memory(epoch_of(self.session.own.run), self.session.peer.run, self.session.window.end - 1)

    @property
    def peer_run(self) -> bytes:
        return self.session.peer.run

    def send(self, payload: bytes, kind: int = 0) -> bytes:
        """The next frame, which is the same on every path."""
        self.session.sequence += 1
        return self.session.own.seal(kind, self.session.sequence, payload)

    def send_keepalive(self, path: PathHealth, now: float, ladder: int = 0) -> bytes:
        """A frame for that path alone."""
        self._keepalive_sequence += 1
        keepalive = path.next_keepalive(
            self.session.sequence, self.packets_sent - self._sent_before_run, now, ladder
        )
        return self.session.own.seal(Kind.KEEPALIVE, self._keepalive_sequence, keepalive.pack())

    def set_keys(self, keys: Sequence[bytes]) -> None:
        """The runs go on, so no frame on its way is lost: another key makes them other ciphers."""
        self._keys = keys or [None]
        self.session.own = RunCipher(self._keys[0], self.outbound_flow, self.session.own.run)
        self.session.peer = RunCipher(self._keys[0], self.inbound_flow, self.session.peer.run)

    def receive(self, frame: bytes, now: float) -> bytes | None:
        """The IP packet in a frame of the inbound flow, the first time that it comes."""
        if len(frame) < OVERHEAD:
            self.drops["cut_short"] += 1
            return None
        suite, kind, length, run, sequence = STAMP.unpack_from(frame, HEADER_BYTES)
        cipher, payload = self.session.peer, None
        if same_run := run == cipher.run:
            if refusal := (self.session.window if sequence < KEEPALIVES else self._keepalives).refusal(
                sequence
            ):
                self.drops[refusal] += 1
                return None
            payload = cipher.open(frame)
        if payload is None:
            if (opened := self._try_keys(frame)) is None:
                self.drops[self._diagnose(frame, suite, length)] += 1
                return None
            cipher, payload = opened
            if not same_run and not self._change_run(run, kind, payload, now):
                self.drops["old_run"] += 1
                return None
            self.session.peer = cipher

        if sequence < KEEPALIVES:
            self.session.window.mark(sequence)
            self.keepalive = None
            self._arrived += 1
        elif not self._take_keepalive(sequence, payload):
            return None
        self.accepted += 1
        self.last_sequence, self.last_heard, self.first_heard = sequence, now, min(self.first_heard, now)
        if self.keepalive:
            return None
        if not kind:
            return payload
        self._control(kind, sequence, payload, now)
        return None

    def authentic(self, frame: bytes) -> bool:
        """Whether the peer sealed this frame, at any time. Changes nothing."""
        if len(frame) < OVERHEAD:
            return False
        if crc_distance(frame[: OVERHEAD + read_stamp(frame).length]) > _NEAR_CRC:
            return False
        return self.session.peer.open(frame) is not None or self._try_keys(frame) is not None

    def take_losses(self) -> tuple[int, int]:
        """Since the last call: frames that the peer has sent, and how many more of them are missing."""
        end, arrived = self.session.window.end, self._arrived
        sent = end - self._accounted_to if self._accounted_to > self.session.window.start else arrived
        self._accounted_to, self._arrived = end, 0
        return sent, sent - arrived

    def nearest_sequence(self, vcs: int) -> int:
        """The sequence number with this VCS that is nearest to those of the peer's current run."""
        top, half = self.session.window.end - 1, 1 << VCS_BITS - 1
        return max(top + (vcs - top + half & VCS_MASK) - half, 0)

    def expected_stamp(self, vcs: int, length: int) -> tuple[bytes, bytes]:
        """The likeliest stamp of a frame of this length, and a mask of the bits that cannot be told yet."""
        stamp = STAMP.pack(
            self._suite, Kind.PACKET, length - OVERHEAD, self.session.peer.run, self.nearest_sequence(vcs)
        )
        return stamp, bytes(4) + (b"\0" if self.session.peer.run else b"\xff") * (STAMP.size - 4)

    def has_seen(self, vcs: int, now: float) -> bool:
        """Whether a damaged copy with this VCS is of no more use."""
        recent = now - self.last_heard < VCS_TRUST
        return recent and self.session.window.refusal(self.nearest_sequence(vcs)) == "duplicate"

    def _open_windows(self, start: int) -> None:
        self.session.window, self._keepalives = Window(start, WINDOW), Window(0, _KEEPALIVE_WINDOW)
        self._newest_report, self._accounted_to, self._arrived = -1, 0, 0

    def _try_keys(self, frame: bytes) -> tuple[RunCipher, bytes] | None:
        """With every key and run but the one that is in use."""
        stamp, in_use = read_stamp(frame), self.session.peer
        for key in self._keys:
            if (key, stamp.run) != (in_use.key, in_use.run):
                cipher = RunCipher(key, self.inbound_flow, stamp.run)
                if (payload := cipher.open(frame)) is not None:
                    return cipher, payload
        return None

    def _take_keepalive(self, sequence: int, payload: bytes) -> bool:
        """Their window is not stored: after a restart, the frame that each names tells its age."""
        keepalive = Keepalive.unpack(payload)
        if keepalive is None or keepalive.sequence + 1 < self.session.window.start:
            self.drops["replayed" if keepalive else "cut_short"] += 1
            return False
        self._keepalives.mark(sequence)
        self.keepalive = keepalive
        return True

    def _begin_run(self, epoch: int) -> None:
        # A fresh salt means a fresh key, so nonces cannot repeat whatever the epoch. A random first
        # number keeps the VCS of one run from being taken for that of another.
        run = make_run(min(epoch, MAX_EPOCH), self._random_bytes(SALT_BYTES))
        self.session.own = RunCipher(self._keys[0], self.outbound_flow, run)
        self.session.sequence = int.from_bytes(self._random_bytes(4), "big") & VCS_MASK
        self._keepalive_sequence = (
            KEEPALIVES + self.session.sequence + (1 << VCS_BITS - 1)
        )  # far from its VCS too
        self._sent_before_run = self.packets_sent
        self.welcomed = False

    def _change_run(self, run: bytes, kind: int, payload: bytes, now: float) -> bool:
        """Follow the peer into another run, if that is a later one."""
        held = self.session.peer.run[:EPOCH_BYTES]
        if run[:EPOCH_BYTES] > held:
            self._open_windows(0)
            self._answered[Kind.WELCOME] = -inf
            self._answer(Kind.WELCOME, run, now)
            return True
        if kind == Kind.REFUSAL:  # both ends may have lost their memory
            self._heed_refusal(payload)
        self._answer(Kind.REFUSAL, run + held, now)
        return False

    def _control(self, kind: int, sequence: int, payload: bytes, now: float) -> None:
        if kind == Kind.HELLO:
            self._answer(Kind.WELCOME, self.session.peer.run, now)
        elif kind == Kind.WELCOME:
            if payload[:RUN_BYTES] == self.session.own.run and not self.welcomed:
                # This frame is younger than our run, so all that is older may be a recording.
                self.session.window.start = max(self.session.window.start, sequence + 1)
                self.welcomed = True
        elif kind == Kind.REFUSAL:
            self._heed_refusal(payload)
        elif kind == Kind.RATES:
            if sequence > self._newest_report:
                self._newest_report, self.rate_report = sequence, payload
        else:
            self.drops["unknown_kind"] += 1

    def _heed_refusal(self, payload: bytes) -> None:
        """A refusal that names our current run cannot be a recording."""
        if payload[:RUN_BYTES] == self.session.own.run:
            self._begin_run(max(epoch_of(payload[RUN_BYTES:]), epoch_of(self.session.own.run)) + 1)
            self.outbox.append(self.send(b"", Kind.HELLO))

    def _answer(self, kind: Kind, payload: bytes, now: float) -> None:
        if now - self._answered[kind] >= ANSWER_INTERVAL:
            self._answered[kind] = now
            self.outbox.append(self.send(payload, kind))

    def _diagnose(self, frame: bytes, suite: int, length: int) -> str:
        if len(frame) < OVERHEAD + length:
            return "cut_short"
        if not is_intact(frame):
            return "corrupt"
        return "wrong_key" if suite == self._suite else "wrong_suite"
