"""Begins and renews this end's runs, and answers the control frames about the peer's. See docs/frame.md.

A run has a key of its own. A new sender says hello until its peer welcomes the run. A peer that remembers a
later run refuses it, and the sender then begins a still later one. A run is also renewed when it is old, and
on any sign that the machine's memory has been put back, because its nonces would then repeat.
"""

from collections import deque
from collections.abc import Callable, Hashable
from math import inf
from typing import NamedTuple

from ssicd.native import packet
from ssicd.vc.frame import (
    EPOCH_BYTES,
    KEEPALIVES,
    LINEAGE_BYTES,
    MAX_EPOCH,
    RUN_BYTES,
    SALT_BYTES,
    Kind,
    epoch_of,
    lineage_of,
    make_run,
)
from ssicd.vc.header import VCS_MASK
from ssicd.vc.health import TIMEOUT
from ssicd.vc.keepalive import Followed, Keepalive

ANSWER_INTERVAL = 0.2
"""The fewest seconds between two like answers to one address, however many frames ask for them."""
MAX_ANSWERS = 8
"""The most answers of one kind within that time, to all addresses."""
RUN_SECONDS = 120.0
FIRST_RELEASE_RUN_SECONDS = 3600.0
"""The life of a run. A peer of the first release drops the frames that are under way when it changes."""
HIGHEST_CLOCK = MAX_EPOCH // 2
"""No clock gives a higher epoch, so that there is always room above."""

_CLONE_CHANGES, _CLONE_SECONDS = 4, 30.0  # so many changes of the peer's lineage in this time are no restarts


class Reaction(NamedTuple):
    """What a control frame brings, and what it calls for."""

    answers: list[bytes]
    """Frames to send on every path, and to where this one came from."""
    keepalive: Keepalive | None = None
    rate_report: bytes | None = None
    warning: str | None = None


_OWN_CLONE = (
    "the peer has followed a later run of this node. Either its memory was restored, or a clone of it is "
    "running; stop the clone, or give it a connection of its own"
)
_PEERS_CLONE = "two nodes take turns as the peer; stop the clone, or give it a connection of its own"


class Handshake:
    """Manages the runs of one session, and answers its control frames. It is for one thread."""

    def __init__(
        self, session: packet.Session, last_epoch: int, clock_ms: int, random_bytes: Callable[[int], bytes]
    ) -> None:
        self._remembers_peer = any(session.state().next_epochs)
        self.welcomed = False
        """Whether the peer has shown that it accepts this run, or one that this continues."""
        self.peer_is_first_release = False
        self._session = session
        self._random_bytes = random_bytes
        self._answered: dict[tuple[Hashable, bytes, Hashable], float] = {}
        self._newest_report = (b"", -1)
        self._changes: deque[float] = deque(maxlen=_CLONE_CHANGES)
        self._clock_ms = clock_ms
        self._ticked: float | None = None
        self._age = 0.0
        self._echoed = inf  # when the peer last showed that it hears us, if it has since the last doubt
        # A fresh salt means a fresh key, so nonces cannot repeat whatever the epoch. A random first
        # number keeps the VCS of one life from being taken for that of another.
        self._run = make_run(self._epoch_after(last_epoch), random_bytes(SALT_BYTES))
        session.begin_run(self._run, int.from_bytes(random_bytes(4), "big") & VCS_MASK)

    def tick(self, now: float, clock_ms: int, has_jumped: bool = False) -> list[bytes]:
        """Renew the run if that is due, and return the frames to send on every path. Call it each second."""
        self._age += 0 if self._ticked is None else now - self._ticked
        self._ticked, self._clock_ms = now, clock_ms
        if has_jumped or now - self._echoed > TIMEOUT:
            self._renew_in_doubt(epoch_of(self._run))
        elif self._age >= (FIRST_RELEASE_RUN_SECONDS if self.peer_is_first_release else RUN_SECONDS):
            self._renew(epoch_of(self._run))
        return [] if self.welcomed else [self._session.seal(Kind.HELLO, b"")]

    def forget_forced_epoch(self) -> None:
        """After a change of key, come down from an epoch that only a refusal can have forced on this end."""
        if epoch_of(self._run) > HIGHEST_CLOCK:
            self._renew_in_doubt(0)

    def react(self, control: packet.Control, now: float, sender: Hashable = None) -> Reaction:
        """Take a control frame that the session has found authentic. `sender` is where it came from."""
        kind, run, payload = control.kind, control.run, control.payload
        if control.is_of_old_run:
            # A refusal counts even from an old run, as both ends may have lost their saved state.
            reaction = self._heed_refusal(payload) if kind == Kind.REFUSAL else Reaction([])
            held = max(control.next_epoch - 1, epoch_of(run)).to_bytes(EPOCH_BYTES, "big")
            return reaction._replace(
                answers=reaction.answers + self._answer(Kind.REFUSAL, run + held, now, sender)
            )
        if control.is_unproven:
            return Reaction(self._challenge(control, now, sender))

        if control.sequence >= KEEPALIVES:
            reaction = self._hear_keepalive(Keepalive.unpack(payload), now)
        else:
            reaction = self._hear_other(control)
        if control.begins_run or kind == Kind.HELLO:
            reaction.answers.extend(self._answer(Kind.WELCOME, run, now))
        if control.begins_run:
            self._changes.append(now)
            if len(self._changes) == _CLONE_CHANGES and now - self._changes[0] < _CLONE_SECONDS:
                return reaction._replace(warning=_PEERS_CLONE)
        return reaction

    def is_followed_by(self, keepalive: Keepalive) -> bool:
        """Whether the keep-alive's report is about this process, and not about an earlier one."""
        return keepalive.followed is not None and lineage_of(keepalive.followed.run) == lineage_of(self._run)

    def _hear_other(self, control: packet.Control) -> Reaction:
        kind, run, payload = control.kind, control.run, control.payload
        if kind == Kind.WELCOME and payload[:RUN_BYTES] == self._run and not self.welcomed:
            # This frame names our run, so it is fresh. Anything older than it may be a replay.
            self._session.refuse_up_to(run, control.sequence)
            self._session.require_proof(True)
            self.welcomed = True
        elif kind == Kind.REFUSAL:
            return self._heed_refusal(payload)
        elif kind == Kind.RATES and (control.begins_run or self._is_newest_report(control)):
            self._newest_report = lineage_of(run), control.sequence
            return Reaction([], rate_report=payload)
        elif kind not in (Kind.PACKET, Kind.HELLO, Kind.WELCOME, Kind.RATES):
            self._session.drops.add("unknown_kind", 1)
        return Reaction([])

    def _is_newest_report(self, control: packet.Control) -> bool:
        lineage, sequence = self._newest_report
        return lineage != lineage_of(control.run) or control.sequence > sequence

    def _hear_keepalive(self, keepalive: Keepalive, now: float) -> Reaction:
        self.peer_is_first_release = keepalive.followed is None
        if keepalive.echo_us:
            self._echoed = now
        if keepalive.followed and self.is_followed_by(keepalive) and self._is_behind(keepalive.followed):
            return Reaction(self._overtake(epoch_of(keepalive.followed.run)), keepalive, warning=_OWN_CLONE)
        return Reaction([], keepalive)

    def _is_behind(self, followed: Followed) -> bool:
        """Whether the peer has accepted frames that this process does not remember sealing."""
        if epoch_of(followed.run) > HIGHEST_CLOCK >= epoch_of(self._run):
            return False  # that epoch was forced under an earlier key; a refusal will tell if it still binds
        state, lead = self._session.state(), epoch_of(followed.run) - epoch_of(self._run)
        is_further = (
            followed.frames_end > state.sequence + 1 or followed.keepalives_end > state.keepalive_sequence + 1
        )
        return lead > 0 or (lead == 0 and is_further)

    def _challenge(self, control: packet.Control, now: float, sender: Hashable) -> list[bytes]:
        """Say hello to a run that may be a recording. Only a live one can welcome ours."""
        # The way back may have gone. Stored epochs then still refuse all that has been delivered before.
        if self._remembers_peer and now - self._session.state().last_heard > TIMEOUT:
            self._session.require_proof(False)
            self.welcomed = False
        answers = self._answer(Kind.HELLO, b"", now, sender)
        if control.kind == Kind.HELLO:  # the peer may want the same of us
            answers += self._answer(Kind.WELCOME, control.run, now, sender)
        return answers

    def _heed_refusal(self, payload: bytes) -> Reaction:
        """Begin a later run and say hello, if the refusal names our current run and so is no replay."""
        if payload[:RUN_BYTES] != self._run:
            return Reaction([])
        warning = _OWN_CLONE if self.welcomed else None
        return Reaction(self._overtake(epoch_of(payload[RUN_BYTES:])), warning=warning)

    def _overtake(self, epoch: int) -> list[bytes]:
        self._renew_in_doubt(max(epoch, epoch_of(self._run)))
        return [self._session.seal(Kind.HELLO, b"")]

    def _renew_in_doubt(self, epoch: int) -> None:
        """Renew the run and ask for a welcome, which refuses the frames that this end may have forgotten."""
        self._renew(epoch)
        self.welcomed, self._echoed = False, inf

    def _renew(self, epoch: int) -> None:
        self._age = 0
        if epoch < MAX_EPOCH:  # the peer would refuse another run with the same epoch
            salt = lineage_of(self._run) + self._random_bytes(SALT_BYTES - LINEAGE_BYTES)
            if salt[-1] == self._run[-1]:  # short frames tell the two runs apart by this byte
                salt = salt[:-1] + bytes([salt[-1] ^ 1])
            self._run = make_run(self._epoch_after(epoch), salt)
            self._session.continue_in(self._run)

    def _epoch_after(self, epoch: int) -> int:
        return min(max(epoch + 1, min(self._clock_ms, HIGHEST_CLOCK)), MAX_EPOCH)

    def _answer(self, kind: Kind, payload: bytes, now: float, sender: Hashable = None) -> list[bytes]:
        """Seal an answer, unless the like has just been sent, or too many others."""
        self._answered = {key: time for key, time in self._answered.items() if now - time < ANSWER_INTERVAL}
        group = kind, sender is None  # recordings cannot crowd out the answers to accepted frames
        key = group, payload, sender
        if key in self._answered or sum(other == group for other, *_ in self._answered) >= MAX_ANSWERS:
            return []
        self._answered[key] = now
        return [self._session.seal(kind, payload)]
