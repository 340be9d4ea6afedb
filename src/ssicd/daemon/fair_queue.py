"""A queue in which no source can crowd out or delay the others."""

import threading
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
        self._changed = threading.Condition()

    def put(self, source: Hashable, item: Item, size: int) -> int:
        """Never blocks. Returns how many items were shed."""
        size, shed = max(size, self._least_size), 0
        with self._changed:
            self._queues.setdefault(source, deque()).append((item, size))
            self._bytes[source] = self._bytes.get(source, 0) + size
            while sum(self._bytes.values()) > self._max_bytes:
                greediest = max(self._bytes, key=self._bytes.__getitem__)
                self._release(greediest, self._queues[greediest].pop()[1])
                shed += 1
            self._changed.notify()
        return shed

    def get(self, timeout: float) -> Item | None:
        with self._changed:
            if not self._changed.wait_for(lambda: self._queues, timeout):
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
