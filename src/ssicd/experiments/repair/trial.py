"""Both ends of a connection with repair, joined by a medium, in simulated time."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import NamedTuple

from numpy.random import Generator

from ssicd.aggregate.settings import Mode, Settings
from ssicd.aggregate.store import Source
from ssicd.experiments.link import Link
from ssicd.native.packet import Repair
from ssicd.vc.connection import WHOLE
from ssicd.vc.delivery import Delivery
from ssicd.vc.frame import Kind
from ssicd.wifi.phy.collision import Collision
from ssicd.wifi.phy.frames import Frame
from ssicd.wifi.phy.rates import RATES

PATHS = 2


class Scheme(NamedTuple):
    asks: bool = False
    parity: float = 0
    combines: bool = False


class Arrival(NamedTuple):
    """What a path brings: a whole VC frame, or what a radio has made of one."""

    time: float
    path: int
    content: bytes | Frame | Collision


class Medium(ABC):
    """What carries the frames. One that works on samples is also `tick`ed."""

    round_trip: float
    radios: Sequence[Source] = ()
    next_tick = inf

    @abstractmethod
    def carry(self, frame: bytes, paths: Sequence[int], is_forward: bool, now: float) -> Iterable[Arrival]:
        """Send a frame on these paths, and return what arrives without a further `tick`."""

    def tick(self) -> Iterable[Arrival]:
        return ()


def new_link(rng: Generator) -> Link:
    return Link([RATES["24"]] * PATHS, rng)


class Trial:
    """Sends numbered packets at a steady pace, and notes when each is delivered."""

    def __init__(self, link: Link, medium: Medium, scheme: Scheme, deadline: float) -> None:
        self.sent_bytes = 0
        """Of all frames on all paths, in both directions."""
        self._medium, self._deadline = medium, deadline
        self._sender, self._repairs = link.sender, (Repair(), Repair())
        for repair, parity in zip(self._repairs, (scheme.parity, 0), strict=True):
            repair.set_terms(deadline, parity, medium.round_trip * scheme.asks, PATHS)
        settings = Settings(Mode.JOINT if scheme.combines else Mode.DUP)
        self._receiver = link.new_receiver(settings, medium.radios, self._repairs[1])
        self._sender.repair = self._repairs[0]
        self._way_back = Delivery([self._sender])
        self._sources = medium.radios or [Source(nic) for nic in link.nics]
        self._sessions = self._sender.session, self._receiver.connections[0].session
        self._flying: list[tuple[float, int, bool, Arrival]] = []
        self._order = count()

    def run(self, packets: int, per_second: float, size: int, start: float = 0) -> list[float]:
        """The delay of each packet, which is infinite if it was lost."""
        receiver, medium, flying, (forth, back) = self._receiver, self._medium, self._flying, self._repairs
        receiver.deliver(self._sender.send(b"", Kind.HELLO), WHOLE, start)
        self._way_back.receive(receiver.connections[0].send(b"", Kind.HELLO), start)
        delays, sent, now = [inf] * packets, 0, start
        end = start + packets / per_second + 2 * self._deadline
        while now < end:
            next_packet = start + sent / per_second if sent < packets else end
            repairs_due, recovery_due = min(forth.next_due, back.next_due), receiver.recovery.next_due
            next_arrival = flying[0][0] if flying else inf
            now = max(now, min(next_packet, next_arrival, repairs_due, recovery_due, medium.next_tick))
            delivered: list[bytes] = []
            if next_arrival <= now:
                delivered = self._arrive(*heappop(flying)[2:], now)
            elif repairs_due <= now:
                for repair, session in zip(self._repairs, self._sessions, strict=True):
                    for frame, path in repair.poll(session, now):
                        self._send(frame, range(PATHS) if path is None else [path], repair is forth, now)
            elif recovery_due <= now:
                delivered = receiver.poll(now)
            elif medium.next_tick <= now:
                self._launch(medium.tick(), True)
            elif sent < packets:
                forth.note_sent(frame := self._sender.send(sent.to_bytes(4) + bytes(size - 4)), now)
                self._send(frame, range(PATHS), True, now)
                sent += 1
            for packet in delivered:
                if delays[number := int.from_bytes(packet[:4])] < inf or packet[4:] != bytes(size - 4):
                    raise AssertionError("a wrong or a repeated packet was delivered")
                delays[number] = now - start - number / per_second
        return delays

    def _send(self, frame: bytes, paths: Sequence[int], is_forward: bool, now: float) -> None:
        self.sent_bytes += len(frame) * len(paths)
        self._launch(self._medium.carry(frame, paths, is_forward, now), is_forward)

    def _launch(self, arrivals: Iterable[Arrival], is_forward: bool) -> None:
        for arrival in arrivals:
            heappush(self._flying, (arrival.time, next(self._order), is_forward, arrival))

    def _arrive(self, is_forward: bool, arrival: Arrival, now: float) -> list[bytes]:
        _, path, content = arrival
        if not isinstance(content, bytes):
            return self._receiver.receive(content, self._sources[path], now)
        if is_forward:
            return self._receiver.deliver(content, WHOLE, now, path)
        self._way_back.receive(content, now)
        return []
