"""The control frames by which two ends learn of each other's restarts. See docs/frame.md.

A run is one life of a sender, and has a key of its own. A new sender says hello until its peer welcomes
the run. A peer that remembers a later run refuses it, and the sender then begins a still later one.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from ssicd.native import packet
from ssicd.vc.frame import EPOCH_BYTES, KEEPALIVES, MAX_EPOCH, RUN_BYTES, SALT_BYTES, Kind, epoch_of, make_run
from ssicd.vc.header import VCS_MASK
from ssicd.vc.health import Keepalive

ANSWER_INTERVAL = 0.2
"""The fewest seconds between two answers of one kind, however many frames ask for them."""


class Reaction(NamedTuple):
    """What a control frame brings, and what it calls for."""

    answers: list[bytes]
    """Frames to send on every path."""
    keepalive: Keepalive | None = None
    rate_report: bytes | None = None


class Handshake:
    """Begins the runs of one session, and answers its control frames. It is for one thread."""

    def __init__(self, session: packet.Session, epoch: int, random_bytes: Callable[[int], bytes]) -> None:
        self.welcomed = False
        """Whether the peer has shown that it accepts this run."""
        self.sent_before_run = 0
        """How many packets the session had sent when this run began."""
        self._session = session
        self._random_bytes = random_bytes
        self._answered = {Kind.WELCOME: -inf, Kind.REFUSAL: -inf}
        self._newest_report = (b"", -1)
        self._begin_run(epoch)

    def react(self, control: packet.Control, now: float) -> Reaction:
        """Take a control frame that the session has found authentic."""
        kind, run, payload = control.kind, control.run, control.payload
        if control.is_of_old_run:
            # A refusal counts even from an old run, as both ends may have lost their saved state.
            answers = self._heed_refusal(payload) if kind == Kind.REFUSAL else []
            held = self._session.state().peer_run[:EPOCH_BYTES]
            return Reaction(answers + self._answer(Kind.REFUSAL, run + held, now))

        if control.begins_run:
            self._answered[Kind.WELCOME] = -inf
        answers = self._answer(Kind.WELCOME, run, now) if control.begins_run or kind == Kind.HELLO else []
        if control.sequence >= KEEPALIVES:
            return Reaction(answers, keepalive=Keepalive.unpack(payload))
        if kind == Kind.WELCOME and payload[:RUN_BYTES] == self._run and not self.welcomed:
            # This frame names our run, so it is fresh. Anything older than it may be a replay.
            self._session.refuse_up_to(run, control.sequence)
            self.welcomed = True
        elif kind == Kind.REFUSAL:
            answers += self._heed_refusal(payload)
        elif kind == Kind.RATES and (run, control.sequence) > self._newest_report:
            self._newest_report = run, control.sequence
            return Reaction(answers, rate_report=payload)
        elif kind not in (Kind.PACKET, Kind.HELLO, Kind.WELCOME, Kind.RATES):
            self._session.drops.add("unknown_kind", 1)
        return Reaction(answers)

    def _begin_run(self, epoch: int) -> None:
        # A fresh salt means a fresh key, so nonces cannot repeat whatever the epoch. A random first
        # number keeps the VCS of one run from being taken for that of another.
        self._run = make_run(min(epoch, MAX_EPOCH), self._random_bytes(SALT_BYTES))
        self.sent_before_run = self._session.state().packets_sent
        self._session.begin_run(self._run, int.from_bytes(self._random_bytes(4), "big") & VCS_MASK)
        self.welcomed = False

    def _heed_refusal(self, payload: bytes) -> list[bytes]:
        """Begin a later run and say hello, if the refusal names our current run and so is no replay."""
        if payload[:RUN_BYTES] != self._run:
            return []
        self._begin_run(max(epoch_of(payload[RUN_BYTES:]), epoch_of(self._run)) + 1)
        return [self._session.seal(Kind.HELLO, b"")]

    def _answer(self, kind: Kind, payload: bytes, now: float) -> list[bytes]:
        """Seal an answer, unless one of that kind was sent within ANSWER_INTERVAL."""
        if now - self._answered[kind] < ANSWER_INTERVAL:
            return []
        self._answered[kind] = now
        return [self._session.seal(kind, payload)]
