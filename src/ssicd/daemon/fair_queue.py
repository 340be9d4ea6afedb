"""A queue in which no source can crowd out or delay the others."""

from collections import OrderedDict, deque
from collections.abc import Hashable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class FairQueue(Generic[Item]):
    """A bounded queue whose sources take turns.

    When it is full, the source that holds the most bytes loses its newest item.
    """

    def __init__(self, max_items: int, max_bytes: int) -> None:
        self._least_size = max_bytes // max_items  # so that the limit on bytes also limits the items
        self._max_bytes = max_bytes
        self._queues: OrderedDict[Hashable, deque[tuple[Item, int]]] = OrderedDict()
        self._bytes: dict[Hashable, int] = {}

    def __bool__(self) -> bool:
        return bool(self._queues)

    def put(self, source: Hashable, item: Item, size: int) -> int:
        """Add an item of `size` bytes, and return how many items were dropped to make room."""
        size, shed = max(size, self._least_size), 0
        self._queues.setdefault(source, deque()).append((item, size))
        self._bytes[source] = self._bytes.get(source, 0) + size
        while sum(self._bytes.values()) > self._max_bytes:
            greediest = max(self._bytes, key=self._bytes.__getitem__)
            self._release(greediest, self._queues[greediest].pop()[1])
            shed += 1
        return shed

    def get(self) -> Item | None:
        """Remove and return the oldest item of the source whose turn it is, or None if all are empty."""
        if not self._queues:
            return None
        source = next(iter(self._queues))
        self._queues.move_to_end(source)
        item, size = self._queues[source].popleft()
        self._release(source, size)
        return item

    def _release(self, source: Hashable, size: int) -> None:
        self._bytes[source] -= size
        if not self._queues[source]:
            del self._queues[source], self._bytes[source]
