"""A recording that stands in for a live radio, as `device: file` asks."""

import time

from ssicd.files.recording import Recording
from ssicd.wifi.phy.samples import Chunk


class PacedRecording:
    """A Source whose samples arrive as fast as they were recorded."""

    def __init__(self, recording: Recording) -> None:
        self.full_scale = recording.full_scale
        self._recording = recording
        self._played_until = time.monotonic()

    def read(self, not_before: float) -> Chunk:
        samples = self._recording.read().samples
        self._played_until += len(samples) / self._recording.sample_rate
        time.sleep(max(self._played_until - time.monotonic(), 0))
        if self._played_until < not_before:
            return Chunk(samples[:0], late=len(samples))
        return Chunk(samples, arrived=self._played_until)

    def close(self) -> None:
        self._recording.close()
