"""What a radio's process tells recovery about damaged frames and collisions, and how it travels.

Unpickling an object costs several times as much as building it, so messages hold only plain tuples.
"""

from math import inf
from typing import Any, NamedTuple

from ssicd.aggregate.notes import Note
from ssicd.daemon.helper import Channel
from ssicd.vc.header import Header
from ssicd.wifi.phy.collision_watch import Collision
from ssicd.wifi.phy.frames import Place, Reception
from ssicd.wifi.phy.rates import rate_code, rate_with_code

COLLISION_DELAY = 0.005
"""The seconds for which a collision waits to travel with a frame's notes. It is never the first resort."""


class Observations(NamedTuple):
    """One message from a radio: the damaged frames and the collisions that it has noticed."""

    frames: list[tuple[float, list[Note]]]
    """For each damaged frame, the time at which it began and its notes."""
    collisions: list[tuple[float, Collision]]
    """For each collision, the time at which it ended and the collision itself."""


class ObservationSender:
    """The radio's end of the channel."""

    def __init__(self, channel: Channel) -> None:
        self.due = inf
        """When `send` must next be called, even with nothing new."""
        self._channel = channel
        self._collisions: list[tuple[Any, ...]] = []

    def send(self, seen: Observations, now: float) -> bool:
        """Returns False if there was no room, and they are lost."""
        for time, one in seen.collisions:
            self._collisions.append((time, one.start, one.end, one.position, one.passed_on))
            self.due = min(self.due, now + COLLISION_DELAY)
        if not seen.frames and now < self.due:
            return True
        collisions, self._collisions, self.due = self._collisions, [], inf
        return self._channel.send([(time, [*map(_pack, notes)]) for time, notes in seen.frames], collisions)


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
