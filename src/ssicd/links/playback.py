"""The 802.11 frames in a file, as fast as they can be decoded."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from ssicd.links.recording import Recording
from ssicd.wifi.frames import Frame
from ssicd.wifi.receiver import Receiver


class Playback:
    def __init__(self, path: Path, sample_format: str | None, sample_rate: float | None) -> None:
        self._recording = Recording(path, sample_format, sample_rate)
        self._receiver = Receiver()
        self.path = self._recording.path
        self.size = self._recording.size
        self.counts = self._receiver.counts

    @property
    def position(self) -> int:
        """In bytes, like the size."""
        return self._recording.position

    def batches(self) -> Iterator[list[Frame]]:
        """Frames in order of time. A batch may be empty, so that a long silence still shows progress."""
        with closing(self._recording):
            try:
                while True:
                    yield self._receiver.feed(self._recording.read().samples)
            except EOFError:
                yield self._receiver.flush()
