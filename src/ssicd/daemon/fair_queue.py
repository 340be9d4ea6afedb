"""A queue in which no source can crowd out or delay the others."""

from collections import OrderedDict, deque
from collections.abc import Hashable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class FairQueue(Generic[Item]):
    """Sources take turns. When it is full, the one that holds the most loses its newest item."""

    def __init__(self, max_items: int, max_bytes: int) -> None:
        self._least_size = max_bytes // max_items
        self._max_bytes = max_bytes
        self._queues: OrderedDict[Hashable, deque[tuple[Item, int]]] = OrderedDict()
        self._bytes: dict[Hashable, int] = {}

    def __bool__(self) -> bool:
        return bool(self._queues)

    def put(self, source: Hashable, item: Item, size: int) -> int:
        """Returns how many items were shed."""
        size, shed = max(size, self._least_size), 0
        self._queues.setdefault(source, deque()).append((item, size))
        self._bytes[source] = self._bytes.get(source, 0) + size
        while sum(self._bytes.values()) > self._max_bytes:
            greediest = max(self._bytes, key=self._bytes.__getitem__)
            self._release(greediest, self._queues[greediest].pop()[1])
            shed += 1
        return shed

    def get(self) -> Item | None:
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
