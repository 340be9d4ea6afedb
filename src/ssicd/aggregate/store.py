"""The damaged frames that recovery may come back to, under a cap on memory."""

from collections import Counter, deque
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from ssicd.aggregate.copy import Copy
from ssicd.aggregate.descrambling import Method
from ssicd.aggregate.notes import Note
from ssicd.wifi.phy.collision import Collision
from ssicd.wifi.phy.frames import DamagedFrame, SoftField, SoftFrame
from ssicd.wifi.phy.history import History, KeptPpdu
from ssicd.wifi.phy.model import can_model
from ssicd.wifi.phy.ofdm import SAMPLE_RATE
from ssicd.wifi.phy.plan import Plan, plan_for

SAME_START = 40
"""Samples within which two readings by one radio are of the same frame."""
MAX_UNNAMED = 256
"""The most frames kept that have no readable VC header. They are the first to go when memory is short."""

_OBJECT_BYTES = 2048  # the Python objects around a copy's arrays, rounded up


class Source(NamedTuple):
    """A radio or a card that hears the frames of one NIC."""

    nic: str
    name: Hashable = None
    """Anything that tells it from the other sources of that NIC."""
    history: History | None = None
    """The radio's recent samples, or None if its frames bring their own bits."""

    @property
    def sample_rate(self) -> float:
        return self.history.sample_rate if self.history else SAMPLE_RATE


@dataclass(eq=False, slots=True)
class NotedFrame:
    """A damaged frame that recovery may need: its `Note`, and the means to get at its bits.

    It either brings them as `frame`, or its samples stay in its radio's history until `keep` copies them
    into `ppdu`.
    """

    note: Note
    source: Source
    time: float
    """When it began, in seconds."""
    frame: DamagedFrame | None = None
    ppdu: KeptPpdu | None = None
    is_for_this_node: bool = False
    """Whether it has no readable VC header, but is addressed to this node."""
    supersedes: bool = False
    """Whether it is a better reading of whatever its source has given of the same packet."""
    examined: bool = False
    """Whether every way to read a header in it has been tried."""

    @property
    def content(self) -> KeptPpdu | SoftField | None:
        """The samples or LLRs that take most of its memory. The subframes of an A-MPDU share them."""
        return self.ppdu or (self.frame.field if isinstance(self.frame, SoftFrame) else None)

    @property
    def air_time(self) -> float:
        """When it began. A history knows that better than it was known when the frame was reported."""
        history, place = self.source.history, self.note.reception.place
        return history.time_of(place.position) if history and place else self.time

    @property
    def plan(self) -> Plan | None:
        """Its plan, if it can be demodulated again from a history."""
        place = self.note.reception.place
        plan = plan_for(place.header) if place and self.source.history else None
        return plan if isinstance(plan, Plan) else None

    @property
    def is_modelled(self) -> bool:
        """Whether a model can also learn its channel from the bits that the other copies make likely."""
        return (plan := self.plan) is not None and can_model(plan)

    def is_same_frame(self, later: "NotedFrame") -> bool:
        """Whether two readings are of one transmission, as heard by one radio.

        Their starts are known to be on the same clock only if the radio has a history.
        """
        if self.source != later.source or self.source.history is None:
            return self.source == later.source and later.supersedes
        first, second = self.note.reception, later.note.reception
        if first.place and second.place:
            is_near = abs(first.place.position - second.place.position) <= SAME_START
            return is_near and self.note.offset == later.note.offset
        return abs(first.start - second.start) <= SAME_START

    def lies_in(self, collision: Collision, start: float, end: float) -> bool:
        """Whether it begins within a collision of the same radio, which lasts from `start` to `end`."""
        if place := self.note.reception.place:
            return 0 <= place.position - collision.position <= collision.end - collision.start
        return start <= self.time <= end

    def keep(self) -> bool:
        """Copy its samples out of the history if need be, and return False if they have been overwritten."""
        if not (self.frame or self.ppdu) and self.source.history:
            self.ppdu = self.source.history.keep(self.note.reception)
        return bool(self.frame or self.ppdu)

    def load(self, method: Method) -> Copy | None:
        """The frame as a `Copy`, demodulated on first use, or None if its samples are gone."""
        note, frame = self.note, self.frame
        if self.keep() and self.ppdu:
            soft = (one for one in self.ppdu.frames() if isinstance(one, SoftFrame))
            frame = next((one for one in soft if one.offset == note.offset), None)
        if frame is None:
            return None
        copy = Copy(frame, self.source.nic, note.start, note.end, method)
        if note.seed is not None:
            copy.fix_seed(note.seed)
        return copy


class Store:
    """Accounts for the memory of the noted frames, and keeps those that belong to no packet yet."""

    def __init__(self) -> None:
        self.size = 0
        """The most bytes that the stored frames can take, once all are demodulated."""
        self.unnamed: deque[NotedFrame] = deque()
        """The frames with no readable VC header, oldest first."""
        self._charged: dict[NotedFrame, KeptPpdu | SoftField | None] = {}
        self._reserved: dict[Hashable, int] = {}
        self._holders: Counter[KeptPpdu | SoftField] = Counter()

    def hold(self, noted: NotedFrame) -> None:
        """Count a frame's memory. Call it again after its samples have been copied out of the history."""
        self.release(noted)
        content = self._charged[noted] = noted.content
        self.size += _own_size(noted)
        if content:
            self.size += content.size * (content not in self._holders)
            self._holders[content] += 1

    def reserve(self, owner: Hashable, size: int) -> None:
        """Account for the bytes that a job works with, in place of what it had reserved before."""
        self.size += size - self._reserved.pop(owner, 0)
        if size:
            self._reserved[owner] = size

    def release(self, noted: NotedFrame) -> None:
        """Stop counting a frame's memory. Shared content counts until its last frame is released."""
        if noted not in self._charged:
            return
        self.size -= _own_size(noted)
        if content := self._charged.pop(noted):
            self._holders[content] -= 1
            if not self._holders[content]:
                del self._holders[content]
                self.size -= content.size


def _own_size(noted: NotedFrame) -> int:
    """The memory that a frame shares with no other: its objects, its bytes and its descrambled LLRs."""
    return _OBJECT_BYTES + noted.note.end + 8 * noted.note.length
