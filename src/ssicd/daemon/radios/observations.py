"""What a radio's process tells recovery about damaged frames and collisions, and how it travels.

Unpickling an object costs several times as much as building it, so messages hold only plain tuples.
"""

from math import inf
from typing import Any, NamedTuple

from ssicd.aggregate.notes import Note
from ssicd.daemon.helper import Channel
from ssicd.vc.header import Header
from ssicd.wifi.phy.collision import Collision
from ssicd.wifi.phy.frames import Place, Reception
from ssicd.wifi.phy.rates import rate_code, rate_with_code

DELAY = 0.005
"""The seconds for which what is never the first resort waits to travel with something that is.

That is a collision, or a frame without a VC header in samples that recovery can search by itself.
"""


class Observations(NamedTuple):
    """One message from a radio: the damaged frames and the collisions that it has noticed."""

    frames: list[tuple[float, list[Note]]]
    """For each damaged frame, the time at which it began and its notes."""
    collisions: list[tuple[float, Collision]]
    """For each collision, the time at which it ended and the collision itself."""


class ObservationSender:
    """The radio's end of the channel."""

    def __init__(self, channel: Channel, searchable: bool) -> None:
        self.due = inf
        """When `send` must next be called, even with nothing new."""
        self._channel = channel
        self._searchable = searchable
        self._frames: list[tuple[Any, ...]] = []
        self._collisions: list[tuple[Any, ...]] = []

    def send(self, seen: Observations, now: float) -> int:
        """Returns how many frames are lost because there was no room."""
        self._frames += [(time, [*map(_pack, notes)]) for time, notes in seen.frames]
        self._collisions += [
            (time, one.start, one.end, one.position, one.passed_on) for time, one in seen.collisions
        ]
        is_urgent = any(note.header or not self._searchable for _, notes in seen.frames for note in notes)
        self.due = min(self.due, now + DELAY * (not is_urgent))
        if now < self.due:
            return 0
        lost = 0 if self._channel.send(self._frames, self._collisions) else len(self._frames)
        self._frames, self._collisions, self.due = [], [], inf
        return lost


def receive_observations(channel: Channel) -> list[Observations]:
    """The messages that are waiting, which is none once the channel has been closed."""
    try:
        messages = channel.receive()
    except EOFError:
        return []
    return [
        Observations(
            [(time, [*map(_unpack, notes)]) for time, notes in frames],
            [(time, Collision(start, end, at, read, None)) for time, start, end, at, read in collisions],
        )
        for frames, collisions in messages
    ]


def _pack(note: Note) -> tuple[Any, ...]:
    heard, offset, start, end, header, seed, destinations = note
    assert heard.place
    reception = heard.start, rate_code(heard.rate), heard.snr_db, heard.offset_hz, heard.aggregated
    return reception, tuple(heard.place), offset, start, end, header and tuple(header), seed, destinations


def _unpack(packed: tuple[Any, ...]) -> Note:
    (position, rate, snr_db, offset_hz, aggregated), place, offset, start, end, header, seed, fields = packed
    reception = Reception(position, rate_with_code(rate), snr_db, offset_hz, aggregated, Place(*place))
    return Note(reception, offset, start, end, header and Header(*header), seed, fields)
