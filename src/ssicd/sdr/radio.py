"""Runs one 802.11 receiver on one source of samples, keeps up with it, and reopens it when it fails."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import NamedTuple

from ssicd.errors import SsicdError
from ssicd.sdr.backlog import BacklogLimit
from ssicd.wifi.phy.collision_watch import Collision
from ssicd.wifi.phy.frames import Frame
from ssicd.wifi.phy.ofdm import SAMPLE_RATE
from ssicd.wifi.phy.receiver import Heard, Receiver
from ssicd.wifi.phy.samples import Source

log = logging.getLogger(__name__)

FIRST_RETRY, LONGEST_RETRY = 0.5, 8.0
"""Seconds before a source is reopened; doubled each time that it gives nothing."""

_NAP_SECONDS = 0.1


class Batch(NamedTuple):
    """What the last samples have completed."""

    frames: list[Frame]
    collisions: list[Collision]
    epoch: float
    """The time on the monotonic clock that goes with position 0 of the stream, as those samples show it."""

    def time_of(self, position: int) -> float:
        return self.epoch + position / SAMPLE_RATE


class Radio:
    def __init__(self, name: str, open_source: Callable[[Counter[str]], Source], receiver: Receiver) -> None:
        """`open_source` is given the counters to which the source may add."""
        self.name = name
        self.state = "waiting"
        """waiting (for its first samples), running, failed (and about to be reopened), or ended."""
        self.counts = receiver.counts
        self._open_source = open_source
        self._receiver = receiver
        self._last_arrival = 0.0, 0  # its time, and the position in the stream that it reached
        self._backlog = 0.0
        self._has_dropped = False

    def take_backlog(self) -> float:
        """The most seconds for which samples have waited since the last call."""
        backlog, self._backlog = self._backlog, 0.0
        return backlog

    def listen(self) -> Generator[Batch, None, None]:
        """Yields at least once a second, until a recording ends."""
        retry = FIRST_RETRY
        while True:
            try:
                with closing(self._open_source(self.counts)) as source:
                    yield from self._listen_to(source)
            except EOFError:
                yield self._batch(self._receiver.finish())
                self.state = "ended"
                log.info("%s: the recording has ended", self.name)
                return
            except (SsicdError, OSError) as error:
                retry = FIRST_RETRY if self.state == "running" else min(2 * retry, LONGEST_RETRY)
                self.state = "failed"
                self.counts["failures"] += 1
                log.warning("%s: its receiver failed, and will be reopened: %s", self.name, error)
            for _ in range(round(retry / _NAP_SECONDS)):
                yield self._batch(self._receiver.finish())
                time.sleep(_NAP_SECONDS)

    def _listen_to(self, source: Source) -> Iterator[Batch]:
        """Python runs from a cold cache here, a thousand times a second, so this does as little as it can."""
        receiver, paused, skipped, due = self._receiver, True, 0, 0.0
        limit = BacklogLimit(time.monotonic())
        while True:
            now = time.monotonic()
            samples, missing, pause, arrived, late = source.read(now - limit.seconds(now))
            count = len(samples)
            if missing or late:
                skipped += missing + late
                self._count_losses(missing, late)
            if late:
                limit.note_drop(now)
            elif count or pause:
                limit.note_wait(now - arrived if count else 0, max(now, arrived))
            if (skipped and count) or (pause and not paused):
                yield self._batch(receiver.finish(skipped))
                paused, skipped = True, 0
            if count:
                if paused:
                    paused, self.state, due = False, "running", now
                self.counts["samples"] += count
                if now - arrived > self._backlog:
                    self._backlog = now - arrived
                self._last_arrival = arrived, receiver.position + count
            heard = receiver.receive(samples)
            if heard.frames or heard.collisions or now >= due or not count:
                due = now + _NAP_SECONDS
                yield self._batch(heard)

    def _count_losses(self, missing: int, late: int) -> None:
        self.counts.update(gaps=int(missing > 0), missing_samples=missing, late_samples=late)
        if late and not self._has_dropped:
            self._has_dropped = True
            log.warning(
                "%s: this machine does not keep up with the radio, so samples are dropped. "
                "`ssicd status` counts them as `late_samples`, and `ssicd bench` shows what it can take",
                self.name,
            )

    def _batch(self, heard: Heard) -> Batch:
        arrived, position = self._last_arrival
        return Batch(*heard, arrived - position / SAMPLE_RATE)
