"""Damaged copies waiting for their twins, under a cap on memory and an expiry."""

from collections import Counter, OrderedDict
from dataclasses import dataclass, field

from ssicd.aggregate.copy import Copy
from ssicd.vc.connection import Connection
from ssicd.vc.header import Header

MAX_COPIES = 64
"""Of one frame. Later ones are dropped as `too_many_copies`."""


@dataclass(eq=False)
class Group:
    """The damaged copies of one VC frame."""

    header: Header
    connection: Connection
    opened: float
    copies: list[Copy] = field(default_factory=list)
    size: int = 0


class Store:
    def __init__(self, max_bytes: int, expiry: float, drops: Counter[str]) -> None:
        self.size = 0
        self._max_bytes = max_bytes
        self._expiry = expiry
        self._drops = drops
        self._groups: OrderedDict[Header, Group] = OrderedDict()  # oldest first

    def __len__(self) -> int:
        return len(self._groups)

    def add(self, header: Header, connection: Connection, copy: Copy, now: float) -> Group | None:
        """The copy's group; None if there was no room in it. The oldest groups make room for it."""
        group = self._groups.get(header)
        if group is None:
            group = self._groups[header] = Group(header, connection, now)
        elif len(group.copies) >= MAX_COPIES:
            self._drops["too_many_copies"] += 1
            return None
        group.copies.append(copy)
        group.size += copy.size
        self.size += copy.size
        while self.size > self._max_bytes:
            self._drop(next(iter(self._groups.values())), "out_of_memory", now)
        return self._groups.get(header)

    def remove(self, group: Group) -> None:
        del self._groups[group.header]
        self.size -= group.size

    def expire(self, now: float) -> None:
        while self._groups and now - (oldest := next(iter(self._groups.values()))).opened > self._expiry:
            self._drop(oldest, "expired", now)

    def _drop(self, group: Group, reason: str, now: float) -> None:
        self.remove(group)
        delivered = group.connection.has_seen(group.header.vcs, min(now, group.opened + self._expiry))
        self._drops["not_needed" if delivered else reason] += len(group.copies)
