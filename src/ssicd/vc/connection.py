"""One end of a virtual connection (VC): the link between two nodes, whichever paths its frames take.

It seals the frames that this end sends. The rules for accepting one are in native/packet/session.hpp, and
the answers to control frames in handshake.py. See docs/frame.md.
"""

import secrets
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ssicd.fec.crc import crc_distance
from ssicd.native import packet
from ssicd.vc.frame import (
    OVERHEAD,
    Kind,
    epoch_of,
    native_flow,
    read_stamp,
)
from ssicd.vc.handshake import HIGHEST_CLOCK, Handshake
from ssicd.vc.header import HeaderEncoder, flow_of
from ssicd.vc.health import PathHealth
from ssicd.vc.keepalive import Flag, Followed, PathReport
from ssicd.vc.keys import fingerprint

WHOLE, BY_PARITY = "whole", "parity"
WAYS = (
    WHOLE,
    "alone",
    "sum",
    "subset",
    "channel",
    "exchange",
    "search",
    "pilots",
    "reliability_exchange",
    "samples",
    "cancellation",
    BY_PARITY,
)
"""The ways in which a packet can come: whole, by one of the methods of recovery, or rebuilt from parity."""

_NEAR_CRC = 8  # wrong bits allowed in a recovered frame's CRC; an error elsewhere changes about 16


class SavedState(NamedTuple):
    """What a connection should remember across restarts. Keys are given by their `fingerprint`."""

    epoch: int = 0
    """The last epoch under which this end sent."""
    peer_run: bytes = b""
    peer_sequence: int = -1
    """The highest sequence number accepted in the peer's run."""
    key: str = ""
    """The key with which this end last sent."""
    peer_epochs: Mapping[str, int] | None = None
    """The peer's highest epoch under each key. With None, that of `peer_run` holds for any key."""

    def next_epoch(self, key: bytes) -> int:
        """The least epoch of the peer that may be followed under this key."""
        if self.peer_epochs is None:
            return epoch_of(self.peer_run) + 1 if self.peer_run else 0
        return self.peer_epochs.get(fingerprint(key), -1) + 1


class Connection:
    """The keys, sequence numbers and counters of one end of a virtual connection.

    Any thread may read it and `send` on it. All other changes must come from one thread.
    """

    def __init__(
        self,
        vci: int,
        direction: int,
        keys: Sequence[bytes],
        memory: SavedState,
        clock_ms: int,
        random_bytes: Callable[[int], bytes] = secrets.token_bytes,
    ) -> None:
        """The first of `keys` seals frames, and any may open them. With none, the connection is insecure.

        `direction` is 0 at one end and 1 at the other. `clock_ms`, the wall clock, may be wrong: it only
        helps a sender that has lost its saved state to choose a higher epoch.
        """
        self.vci = vci
        self.keyed = bool(keys)
        self.inbound_flow = flow_of(vci, 1 - direction)
        self.outbound_flow = flow_of(vci, direction)
        self.inbound_header = HeaderEncoder(self.inbound_flow)
        self.receivers = 1
        """How many cards and radios can each report a copy of its frames. The owner sets it."""
        self.repair: packet.Repair | None = None
        """The owner sets it to turn repair on, before it makes a Delivery."""
        self._keys = list(keys or [b""])
        self.session = packet.Session(
            native_flow(self.inbound_flow),
            native_flow(self.outbound_flow),
            [packet.SessionKey(key, memory.next_epoch(key)) for key in self._keys],
            memory.peer_run,
            memory.peer_sequence + 1,
        )
        # Whoever had an earlier key can have forced this end up to the last epoch of all.
        was_forced = memory.epoch > HIGHEST_CLOCK and memory.key not in ("", fingerprint(self._keys[0]))
        self.handshake = Handshake(self.session, 0 if was_forced else memory.epoch, clock_ms, random_bytes)

    @property
    def memory(self) -> SavedState:
        """The state to save for the next start."""
        state = self.session.state()
        keys = [*map(fingerprint, self._keys)]
        epochs = {key: least - 1 for key, least in zip(keys, state.next_epochs, strict=True) if least}
        return SavedState(epoch_of(state.own_run), state.peer_run, state.window_end - 1, keys[0], epochs)

    @property
    def delivered(self) -> Counter[str]:
        """The number of packets delivered, by the way in which they came."""
        return +Counter(dict(zip(WAYS, self.session.delivered(), strict=False)))

    @property
    def drops(self) -> Counter[str]:
        return Counter(self.session.drops.counts())

    def set_keys(self, keys: Sequence[bytes]) -> None:
        before, self._keys = self._keys, list(keys or [b""])
        self.session.set_keys(self._keys)
        if before[0] != self._keys[0]:
            self.handshake.forget_forced_epoch()

    def send(self, payload: bytes, kind: int = Kind.PACKET) -> bytes:
        """Seal the payload into the next frame, which the caller sends on every path."""
        return self.session.seal(kind, payload)

    def send_keepalive(
        self, path: PathHealth, now: float, report: PathReport | None = None, ladder: int = 0, size: int = 0
    ) -> bytes:
        """Seal the next keep-alive frame, which the caller sends on that path alone.

        With a `size`, it is a probe of that many bytes. Without a `report`, it has the first release's form.
        """
        state = self.session.state()
        keepalive = path.next_keepalive(state.sequence, state.packets_sent, now, ladder, is_probe=size > 0)
        if report:
            keepalive = keepalive._replace(
                report=report._replace(flags=report.flags | Flag.PROBE * (size > 0)),
                followed=Followed(state.peer_run, state.window_end, state.keepalives_end),
            )
        return self.session.seal_keepalive(keepalive.pack(size))

    def is_authentic(self, frame: bytes) -> bool:
        """Whether the peer sealed this guess at a frame, at any time. Changes nothing."""
        return (
            len(frame) >= OVERHEAD
            and crc_distance(frame[: OVERHEAD + read_stamp(frame).length]) <= _NEAR_CRC
            and self.session.is_authentic(frame)
        )
