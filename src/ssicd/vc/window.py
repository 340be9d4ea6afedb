"""Which sequence numbers of a run have been accepted."""

SIZE = 1 << 16
"""How many frames late the only good copy may come."""


class Window:
    """Remembers single numbers, not ranges. Mark a number only once its frame is verified."""

    __slots__ = ("_seen", "_size", "floor", "top")

    def __init__(self, floor: int = -1, size: int = SIZE) -> None:
        self.floor = floor
        """Nothing up to this number is accepted."""
        self.top = floor
        self._size = size
        self._seen = bytearray(size)

    def refusal(self, sequence: int) -> str | None:
        """Why this number cannot be accepted, if it cannot."""
        if sequence > self.top:
            return None
        if sequence <= self.top - self._size:
            return "too_late"
        if self._seen[sequence % self._size]:
            return "duplicate"
        return "replayed" if sequence <= self.floor else None

    def mark(self, sequence: int) -> None:
        if sequence > self.top:
            if skipped := min(sequence - self.top - 1, self._size):
                start = (self.top + 1) % self._size
                wrapped = max(start + skipped - self._size, 0)
                self._seen[start : start + skipped - wrapped] = bytes(skipped - wrapped)
                self._seen[:wrapped] = bytes(wrapped)
            self.top = sequence
        self._seen[sequence % self._size] = 1
