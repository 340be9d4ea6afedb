"""A radio on this machine, as its parent process sees it. The radio itself runs in receiver_process.py."""

import mmap
import os
import socket
import threading
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from ssicd.aggregate.notes import Note
from ssicd.aggregate.store import Source
from ssicd.daemon.helper import Channel, Helper, socket_pair
from ssicd.daemon.loop import Loop
from ssicd.daemon.radios.receiver_process import ReceiverSettings
from ssicd.wifi.phy import history
from ssicd.wifi.phy.collision_watch import Collision


class Observations(NamedTuple):
    """One message from a radio: the damaged frames and the collisions that it has noticed."""

    frames: list[tuple[float, list[Note]]]
    """For each damaged frame, the time at which it began and its notes."""
    collisions: list[tuple[float, Collision]]
    """For each collision, the time at which it ended and the collision itself."""


class LocalRadio(Helper):
    """The parent's handle on one radio's helper process.

    The two share the memory that holds the radio's history, which is its most recent samples. Recovery reads
    them through `source`.
    """

    def __init__(self, loop: Loop, settings: ReceiverSettings, inlet: socket.socket) -> None:
        """The radio writes its good frames into `inlet`."""
        self.settings = settings
        self.state = "waiting"
        self.counts: Counter[str] = Counter()
        self.load: float | None = None
        """The share of a core that its process has taken in the last second."""
        self.backlog: float | None = None
        """The longest that its samples have waited during the last second, in seconds."""
        self._counts_before: Counter[str] = Counter()  # of processes that have crashed
        self._inlet = inlet
        ours, self._their_notes = socket_pair()
        self.notes = Channel(ours)
        """Brings the radio's Observations. Another thread polls it, and closes it after `close`."""
        self._memory = os.memfd_create("ssicd-history")
        os.ftruncate(self._memory, history.BYTES)
        self.source = Source(settings.name, "radio", history.History(mmap.mmap(self._memory, 0)))
        super().__init__(loop, "ssicd.daemon.radios.receiver_process", f"the receiver of {settings.name}")

    def arguments(self) -> tuple[Sequence[object], Sequence[int]]:
        return [self.settings], [self._inlet.fileno(), self._their_notes.fileno(), self._memory]

    def hear(self, *message: Any) -> None:
        _, self.state, counts, self.load, self.backlog = message
        self.counts = self._counts_before + Counter(counts)

    def note_crash(self) -> None:
        self.state, self.load, self.backlog = "failed", None, None
        self.counts = self._counts_before = self.counts + Counter(failures=1)

    def take_observations(self) -> list[Observations]:
        try:
            return [Observations(*message) for message in self.notes.receive()]
        except EOFError:  # it has been closed
            return []

    def close(self) -> threading.Thread:
        self._their_notes.close()
        os.close(self._memory)
        return super().close()
