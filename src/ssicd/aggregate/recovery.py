"""Recovery on demand: notes of damaged frames, collisions and gaps go in, and authentic VC frames come out.

A damaged frame is at first only noted. If its packet does not arrive whole by another path, a job takes the
steps of docs/design.md until the packet is there or its time is up.
"""

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from itertools import islice
from math import inf
from typing import Any, TypeAlias

from ssicd.aggregate.combining.copy import Copy
from ssicd.aggregate.combining.pilots import HeaderGuesser
from ssicd.aggregate.combining.transmission import Source
from ssicd.aggregate.events import CopySeen, Failed, Lost, Recovered, Separated
from ssicd.aggregate.naming.notes import Note, take_notes
from ssicd.aggregate.scheduling.missing import (
    CopiesFound,
    Hunt,
    Improved,
    Means,
    MissingPacket,
    OutOfCopies,
    Patience,
)
from ssicd.aggregate.scheduling.scheduler import Scheduler
from ssicd.aggregate.scheduling.separation import Separator
from ssicd.aggregate.scheduling.signs import RECENT_PACKETS, Signs
from ssicd.aggregate.searching.order import steps_for
from ssicd.aggregate.searching.searcher import Searcher
from ssicd.aggregate.settings import Cost, Mode, Settings
from ssicd.native.packet import Gap
from ssicd.vc.delivery import Delivery
from ssicd.vc.header import Header, read_header
from ssicd.wifi.mac import framing
from ssicd.wifi.phy.formats.rates import Rate
from ssicd.wifi.phy.frames import DamagedFrame, Frame, SoftFrame

MAX_MISSING = 1 << 14
"""The most packets that are sought at a time. Beyond that, the oldest are given up."""
MAX_JOBS = 1 << 16
"""The number of open jobs from which gaps and holes start no further ones."""

_TIDYING = 1.25  # times the expiry, after which holes are worth a step to drop them

Event: TypeAlias = Recovered | Separated | CopySeen | Failed | Lost | OutOfCopies


class _RecentHeaders:
    """A set of the last 4,096 VC headers that were added, used to report each packet only once."""

    def __init__(self) -> None:
        self._headers: OrderedDict[Header, None] = OrderedDict()

    def add(self, header: Header) -> bool:
        """Remember a header, and return whether it is new."""
        is_new = header not in self._headers
        self._headers[header] = None
        if len(self._headers) > 4096:
            self._headers.popitem(last=False)
        return is_new


class Recovery:
    """Keeps track of the missing packets, and runs the jobs that recover them.

    The owner adds damaged frames and gaps, calls `step` whenever `next_due` has come, and acts on the
    events that these calls return. Times are in seconds. It reads the connections but never changes them,
    so it may run on a thread of its own.
    """

    def __init__(self, delivery: Delivery, addresses: Mapping[str, bytes], settings: Settings) -> None:
        """`addresses` are this node's MAC addresses, by NIC. With none, any frame may be for it."""
        self.delivery = delivery
        """The connections whose frames are recovered. The owner may replace it at any time."""
        self.settings = settings
        self.guesser = HeaderGuesser(addresses)
        self.searcher = searcher = Searcher(self.guesser, settings.descrambler)
        self.store, self.counts, self.drops = searcher.store, searcher.counts, searcher.store.drops
        self.steps = steps_for(settings)
        """An experiment may change this list."""
        self.scheduler: Scheduler[Any] = Scheduler()
        """The queue of jobs. Others may add their own, whose events `step` then returns too."""
        self.separator = Separator(self.scheduler)
        self._means = Means(settings, searcher, self.steps, Patience(settings.hold))
        self._packets: OrderedDict[Header, MissingPacket] = OrderedDict()  # oldest first, until they expire
        self._failed, self._separated = _RecentHeaders(), _RecentHeaders()
        self._signs = Signs(self._means, self._packets, lambda: self.delivery.native.last_whole)

    @property
    def next_due(self) -> float:
        """When `step` next has something to do."""
        holes = self.store.holes
        tidying = holes[0].transmission.time + _TIDYING * self.settings.expiry if holes else inf
        return min(self.scheduler.next_due, tidying)

    def count_missing(self, now: float) -> int:
        """The number of packets that have damaged copies and are still sought. Any thread may ask."""
        return sum(now < one.deadline and one.is_wanted(now) for one in list(self._packets.values()))

    def step(self, now: float, ceiling: float = inf) -> list[Any]:
        """Do about a millisecond of the most urgent work, and return its events.

        Work whose Cost is above `ceiling` is shed.
        """
        self.store.expire(now - self.settings.expiry)
        events = self._digest(self.scheduler.step(now, ceiling), now)
        while self._packets and next(iter(self._packets.values())).deadline <= now:
            self._packets.popitem(last=False)
        return events + self._make_room(now)

    def add_frame(self, frame: DamagedFrame, source: Source, start: float, now: float) -> list[Event]:
        """Note a damaged frame that began at the time `start`."""
        is_joint = self.settings.mode is Mode.JOINT
        notes = take_notes(frame, self.settings.descrambler, is_joint, source in self.searcher.radios)
        return self.add_notes(notes, source, start, now, None if frame.reception.place else frame)

    def add_notes(
        self, notes: list[Note], source: Source, start: float, now: float, frame: DamagedFrame | None = None
    ) -> list[Event]:
        """File the notes that `take_notes` has made of a frame that began at the time `start`.

        Unless `frame` is given, its samples are in the source's history.
        """
        if not notes:
            self.drops["too_short"] += 1
            return []
        if len(notes) == 1 and (reason := self._why_useless(notes[0], source)):
            self.drops[reason] += 1
            return []
        events: list[Event] = []
        for note, copy in zip(notes, self.searcher.copies_of(notes, source, start, frame), strict=True):
            if note.header and (connection := self.delivery.by_flow.get(note.header.flow)):
                self.counts["seed_from_pilots"] += note.seed is not None
                events.append(CopySeen(connection, note.header.vcs, source, note.reception, note))
            elif not note.header:
                self._open(self._signs.hole(copy.transmission, now))
            self._file(copy, now, now)
        return events + self._make_room(now)

    def add_found(self, copy: Copy, now: float) -> list[Event]:
        """File a copy that a remote radio has found. It replaces what that radio has given before."""
        self.counts["found_in_samples"] += 1
        self._file(copy, now, now, supersedes=True)
        return self._make_room(now)

    def add_gap(self, gap: Gap, now: float) -> None:
        """Start looking for the packets that a gap in the sequence numbers shows to be missing."""
        if connection := self.delivery.by_flow.get(gap.flow):
            self.counts["gaps"] += 1
            self._open(self._signs.gap(gap, connection, now))

    def add_silence(self, since: float, now: float) -> None:
        """Look for any packet since this time, as no later one will come to show a gap."""
        self._open(self._signs.silence(since, now, now))

    def notice(
        self, header: Header, length: int, rate: Rate | None, source: Source, now: float, since: float
    ) -> MissingPacket | None:
        """Record that a damaged copy has this header, and return the job for its packet, to `schedule`.

        If the copy is of no use, it is counted as dropped and the result is None. A packet that has been
        missed `since` an earlier time keeps its place in the queue.
        """
        connection, packet = self.delivery.by_flow.get(header.flow), self._packets.get(header)
        if connection is None:
            self.drops[self.delivery.native.why_foreign(header.flow)] += 1
            return None
        if packet and packet.deadline <= now:
            del self._packets[header]
            packet = None
        if (packet and packet.is_recovered) or connection.session.has_seen(header.vcs, now):
            self.drops["not_needed"] += 1
            return None
        if packet is None:
            packet = self._packets[header] = MissingPacket(header, connection, self._means, now, since)
        packet.hear_of(source, length, rate)
        return packet

    def schedule(self, hunt: Hunt) -> None:
        """Have a job begin with its cheapest step, once a good copy has had time to come."""
        hunt.cost, hunt.ready_at, hunt.tries = Cost.ADDING, hunt.wanted_from, 0
        self.scheduler.schedule(hunt)

    def _why_useless(self, note: Note, source: Source) -> str | None:
        """Most damaged frames are strangers'. Should one be ours after all, a sweep can still find it."""
        radio, place = self.searcher.radios.get(source), note.reception.place
        if not note.header:
            is_hopeless = (
                radio
                and not note.reception.aggregated
                and not note.may_be_for(self.guesser.addresses.values())
            )
            return "no_header" if is_hopeless else None
        if note.header.flow in self.delivery.by_flow:
            return None
        if radio and place:
            radio.sightings.claim(place, None)
        return self.delivery.native.why_foreign(note.header.flow)

    def _open(self, hunt: Hunt | None) -> None:
        if hunt and len(self.scheduler) < MAX_JOBS:
            self.schedule(hunt)

    def _wake(self, jobs: Iterable[object]) -> None:
        for job in jobs:
            if isinstance(job, MissingPacket) and job in self.scheduler and job.wake():
                self.scheduler.schedule(job)

    def _file(self, copy: Copy, now: float, since: float, supersedes: bool = False) -> None:
        """Give a copy to its packet's job, or store it if it is a hole."""
        transmission = copy.transmission
        if copy.header:
            rate, source = transmission.reception.rate, transmission.source
            if packet := self.notice(copy.header, copy.length, rate, source, now, since):
                packet.add(copy, supersedes)
                self.schedule(packet)
        elif self.settings.mode is Mode.JOINT:
            self.store.add_hole(copy)
            if transmission.is_for_us or transmission.reception.aggregated or not transmission.samples:
                self._wake(islice(reversed(self._packets.values()), RECENT_PACKETS))
        else:
            self.drops["no_header"] += 1

    def _make_room(self, now: float) -> list[Event]:
        """Enforce the caps: drop holes first, and then packets, each oldest first."""
        store, events = self.store, []
        while store.holes and store.size > self.settings.max_bytes:
            store.drop_oldest_hole()
        while self._packets and (store.size > self.settings.max_bytes or len(self._packets) > MAX_MISSING):
            _, oldest = self._packets.popitem(last=False)
            oldest.fate = "out_of_memory"
            events += self._digest(self.scheduler.close(oldest, now), now)
        return events

    def _digest(self, findings: list[Any], now: float) -> list[Any]:
        """Act on what the jobs have found, and return the events that are for the owner."""
        events: list[Any] = []
        for finding in findings:
            match finding:
                case CopiesFound(copies, since):
                    for copy in copies:
                        self._file(copy, now, since)
                case Improved(transmission):
                    self._wake(self.store.holders(transmission))
                case Separated(source, SoftFrame() as frame, since):
                    events += self.add_frame(frame, source, now if since is None else since, now)
                case Separated(_, frame, since):
                    events.append(finding._replace(since=since if self._brings_missing(frame, now) else None))
                case Failed(connection, vcs):
                    if self._failed.add(Header(connection.inbound_flow, vcs)):
                        events.append(finding)
                case Recovered():
                    self._signs.note_recovery()
                    events.append(finding)
                case OutOfCopies(job):
                    self.separator.follow(job)
                    events.append(finding)
                case _:
                    events.append(finding)
        return events

    def _brings_missing(self, frame: Frame, now: float) -> bool:
        """Whether a frame from a collision has a packet that has not yet arrived or been separated."""
        for header in filter(None, (read_header(msdu.payload) for msdu in framing.msdus(frame.mpdu))):
            connection = self.delivery.by_flow.get(header.flow)
            if (
                connection
                and not connection.session.has_seen(header.vcs, now)
                and self._separated.add(header)
            ):
                return True
        return False
