"""A radio on this machine, as the process that has started its helper sees it."""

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
    frames: list[tuple[float, list[Note]]]
    """The time at which each damaged frame began, and its notes."""
    collisions: list[tuple[float, Collision]]
    """Each with the time at which it ended."""


class LocalRadio(Helper):
    def __init__(self, loop: Loop, settings: ReceiverSettings, inlet: socket.socket) -> None:
        """Its good frames go into `inlet`."""
        self.settings = settings
        self.state = "waiting"
        self.counts: Counter[str] = Counter()
        self.load: float | None = None
        """The share of a core that its process has taken in the last second."""
        self.backlog: float | None = None
        """The most seconds for which its samples have waited in the last second."""
        self._counts_before: Counter[str] = Counter()  # of processes that have crashed
        self._inlet = inlet
        ours, self._their_notes = socket_pair()
        self.notes = Channel(ours)
        """For another thread to poll, and to close once this has been closed."""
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
