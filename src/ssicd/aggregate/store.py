"""Damaged copies waiting for their twins, under a cap on memory and an expiry."""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice

from ssicd.aggregate.copy import Copy
from ssicd.vc.connection import Connection
from ssicd.vc.header import Header
from ssicd.wifi.frames import SoftField

MAX_COPIES = 64
"""Of one frame. Later ones are dropped as `too_many_copies`."""
MAX_ORPHANS = 32
"""Copies with no readable header. They are the first to go when memory is short."""

_REMEMBERED_FAILURES = 4096


@dataclass(eq=False)
class Group:
    """The damaged copies of one VC frame."""

    header: Header
    connection: Connection
    opened: float
    copies: list[Copy] = field(default_factory=list)
    ours: bool = False
    """Whether it is known to be for this node, or its key will tell."""

    @property
    def encoded_header(self) -> bytes:
        return self.connection.inbound_header.encode(self.header.vcs)


class Store:
    def __init__(self, max_bytes: int, expiry: float, drops: Counter[str], expired_as: str) -> None:
        """`expired_as`: the reason under which copies that waited in vain are counted."""
        self.size = 0
        self.orphans: deque[tuple[float, Copy]] = deque()
        """With their times, oldest first."""
        self.on_failure: Callable[[Connection, int], None] = lambda connection, length: None
        """Told once of each frame that is given up."""
        self._max_bytes = max_bytes
        self._expiry = expiry
        self._drops = drops
        self._expired_as = expired_as
        self._groups: OrderedDict[Header, Group] = OrderedDict()  # oldest first
        self._failed: OrderedDict[Header, None] = OrderedDict()
        self._holders: Counter[SoftField] = Counter()  # the subframes of an A-MPDU share their field

    def __len__(self) -> int:
        return len(self._groups)

    def __contains__(self, group: Group) -> bool:
        return self._groups.get(group.header) is group

    def get(self, header: Header) -> Group | None:
        return self._groups.get(header)

    def fail(self, header: Header, connection: Connection, length: int) -> None:
        if header not in self._failed:
            self._failed[header] = None
            if len(self._failed) > _REMEMBERED_FAILURES:
                self._failed.popitem(last=False)
            self.on_failure(connection, length)

    def newest(self, count: int) -> Iterator[Group]:
        return islice(reversed(self._groups.values()), count)

    def add(self, header: Header, connection: Connection, copy: Copy, now: float) -> Group | None:
        """The copy's group; None if there was no room in it. The oldest groups make room for it."""
        group = self._groups.get(header)
        if group is None:
            group = self._groups[header] = Group(header, connection, now)
        elif len(group.copies) >= MAX_COPIES:
            self._drops["too_many_copies"] += 1
            return None
        group.copies.append(copy)
        self._hold(copy, now)
        return self._groups.get(header)

    def add_orphan(self, whole: Copy, now: float) -> None:
        if len(self.orphans) == MAX_ORPHANS:
            self._drop_orphan()
        self.orphans.append((now, whole))
        self._hold(whole, now)

    def remove_orphan(self, entry: tuple[float, Copy]) -> None:
        self.orphans.remove(entry)
        self._release(entry[1])

    def remove(self, group: Group) -> None:
        del self._groups[group.header]
        for copy in group.copies:
            self._release(copy)

    def expire(self, now: float) -> None:
        while self.orphans and now - self.orphans[0][0] > self._expiry:
            self._drop_orphan()
        while self._groups and now - (oldest := next(iter(self._groups.values()))).opened > self._expiry:
            self._drop(oldest, self._expired_as, now)

    def _hold(self, copy: Copy, now: float) -> None:
        self.size += copy.size
        if copy.field:
            self.size += copy.field.size * (copy.field not in self._holders)
            self._holders[copy.field] += 1
        while self.size > self._max_bytes:
            if self.orphans:
                self._drop_orphan()
            else:
                self._drop(next(iter(self._groups.values())), "out_of_memory", now)

    def _release(self, copy: Copy) -> None:
        self.size -= copy.size
        if copy.field:
            self._holders[copy.field] -= 1
            if not self._holders[copy.field]:
                del self._holders[copy.field]
                self.size -= copy.field.size

    def _drop_orphan(self) -> None:
        self._release(self.orphans.popleft()[1])
        self._drops["no_header"] += 1

    def _drop(self, group: Group, reason: str, now: float) -> None:
        self.remove(group)
        delivered = group.connection.has_seen(group.header.vcs, min(now, group.opened + self._expiry))
        self._drops["not_needed" if delivered else reason if group.ours else "other_address"] += len(
            group.copies
        )
        if group.ours and not delivered:
            self.fail(group.header, group.connection, group.copies[0].end - group.copies[0].start)
