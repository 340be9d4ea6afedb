"""A thread that runs one 802.11 receiver on one source of samples, and reopens it when it fails."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing

from ssicd.config import model
from ssicd.errors import SsicdError
from ssicd.links.recording import Recording
from ssicd.links.samples import Source
from ssicd.wifi.collisions import Collision
from ssicd.wifi.frames import Frame
from ssicd.wifi.ofdm import SAMPLE_RATE
from ssicd.wifi.receiver import Receiver

log = logging.getLogger(__name__)

FIRST_RETRY, LONGEST_RETRY = 0.5, 8.0
"""Seconds before a source is reopened; doubled each time that it gives nothing."""


def open_source(config: model.Receiver, counts: Counter[str]) -> Source:
    if isinstance(config, model.FileReceiver):
        return Recording(config.path, config.format, config.sample_rate)
    if isinstance(config, model.ZmqReceiver):
        from ssicd.links.zmq_source import ZmqSource

        return ZmqSource(config, counts)
    from ssicd.links.uhd_source import UhdSource

    return UhdSource(config, counts)


class Radio(threading.Thread):
    def __init__(
        self,
        nic: str,
        config: model.Receiver,
        on_frames: Callable[[list[Frame]], None],
        on_collision: Callable[[Collision], None] | None = None,
        keep_samples: bool = True,
    ) -> None:
        """Both callbacks are called on this thread."""
        super().__init__(name=f"radio {nic}", daemon=True)
        self.nic = nic
        self.config = config
        self.state = "waiting"
        """waiting (for its first samples), running, failed (and about to be reopened), or ended."""
        self._on_frames = on_frames
        self._on_collision = on_collision
        self._receiver = Receiver(keep_samples, sound=keep_samples, collisions=bool(on_collision))
        self.counts = self._receiver.counts
        self._stopping = threading.Event()

    @property
    def crashed(self) -> bool:
        return not self.is_alive() and self.state != "ended"

    def stop(self) -> None:
        self._stopping.set()

    def run(self) -> None:
        retry = FIRST_RETRY
        while not self._stopping.is_set():
            try:
                with closing(open_source(self.config, self.counts)) as source:
                    self._listen(source)
            except EOFError:
                self._hand_on(self._receiver.flush())
                self.state = "ended"
                log.info("%s: the recording has ended", self.nic)
                return
            except (SsicdError, OSError) as error:
                self._hand_on(self._receiver.flush())
                retry = FIRST_RETRY if self.state == "running" else min(2 * retry, LONGEST_RETRY)
                self.state = "failed"
                self.counts["failures"] += 1
                log.warning("%s: its receiver failed, and will be reopened: %s", self.nic, error)
                self._stopping.wait(retry)

    def _listen(self, source: Source) -> None:
        began, heard, paused = time.monotonic(), 0, True
        while not self._stopping.is_set():
            samples, missing, pause = source.read()
            if missing:
                self.counts["gaps"] += 1
                self.counts["missing_samples"] += missing
            if missing or (pause and not paused):
                self._hand_on(self._receiver.flush(missing))
            if pause or not len(samples):
                paused = paused or pause
                continue
            paused = False
            self.state = "running"
            self.counts["samples"] += len(samples)
            self._hand_on(self._receiver.feed(samples))
            if isinstance(source, Recording):  # play it no faster than it was recorded
                heard += len(samples)
                self._stopping.wait(began + heard / SAMPLE_RATE - time.monotonic())

    def _hand_on(self, frames: list[Frame]) -> None:
        if frames:
            self._on_frames(frames)
        if self._on_collision:
            for collision in self._receiver.take_collisions():
                self._on_collision(collision)
