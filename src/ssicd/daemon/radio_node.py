"""`ssicd radio`: one receiver that serves aggregators on other machines."""

import logging
import os
import secrets
import signal
import time
from collections import Counter, deque
from contextlib import closing

import zmq

from ssicd.backhaul import messages
from ssicd.backhaul.messages import BadMessageError, Consult, Fetch, Report, Subscribe
from ssicd.backhaul.outpost import Outpost
from ssicd.config.model import RadioConfig
from ssicd.daemon import systemd
from ssicd.errors import SsicdError
from ssicd.links.curve import RadioEnd
from ssicd.links.radio import Radio
from ssicd.wifi.collisions import Collision
from ssicd.wifi.frames import Frame, SoftFrame
from ssicd.wifi.zigzag.resolver import Resolver

log = logging.getLogger(__name__)

MAX_GOOD, MAX_DAMAGED = 4096, 64
"""Frames that may wait for this thread. More are counted as `overload`."""

_TICK_MS = 250


class RadioNode:
    def __init__(self, config: RadioConfig, key: bytes) -> None:
        self._config = config
        self._outpost = Outpost(secrets.randbits(32))
        self._counts = self._outpost.counts
        self._link = RadioEnd(config.listen, key, messages.MAX_BYTES, self._counts)
        self._resolver = Resolver()
        on_collision = self._on_collision if config.collisions else None
        self._radio = Radio("radio", config.receiver, self._on_frames, on_collision, keep_samples=False)
        self._good: deque[Frame] = deque()
        self._damaged: deque[Frame] = deque()
        self._wake = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._running = True

    def run(self) -> None:
        """Until SIGTERM or SIGINT."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: setattr(self, "_running", False))
        signal.signal(signal.SIGHUP, lambda *_: log.warning("a radio does not reload; restart it"))
        poller, fed = zmq.Poller(), 0.0
        for source in (*self._link.sockets, self._wake):
            poller.register(source, zmq.POLLIN)
        self._radio.start()
        log.info("listening on %s", self._config.listen)
        systemd.notify("READY=1")
        with closing(self._link):
            while self._running:
                if self._wake in dict(poller.poll(0 if self._damaged or self._resolver.busy else _TICK_MS)):
                    os.eventfd_read(self._wake)
                self._step(now := time.monotonic())
                if now - fed > 1:
                    if self._radio.crashed:
                        raise SsicdError("stopping, as the receiver's thread has crashed")
                    systemd.notify("WATCHDOG=1")
                    fed = now
        self._radio.stop()
        self._radio.join(3)

    def _on_frames(self, frames: list[Frame]) -> None:
        for frame in frames:
            queue, limit = (
                (self._damaged, MAX_DAMAGED) if isinstance(frame, SoftFrame) else (self._good, MAX_GOOD)
            )
            if len(queue) < limit:
                queue.append(frame)
            else:
                self._radio.counts["overload"] += 1
        os.eventfd_write(self._wake, 1)

    def _on_collision(self, collision: Collision) -> None:
        self._resolver.add(collision, "", time.monotonic())
        os.eventfd_write(self._wake, 1)

    def _step(self, now: float) -> None:
        """Good frames never wait for more than one other piece of work."""
        self._pass_on(self._good, len(self._good), now)
        for aggregator, data in self._link.receive():
            try:
                self._link.send(aggregator, messages.pack(self._answer(aggregator, data, now)))
            except BadMessageError as reason:
                self._counts[str(reason)] += 1
            self._pass_on(self._good, len(self._good), now)
        if self._damaged:
            self._pass_on(self._damaged, 1, now)
        elif self._resolver.busy:
            self._on_frames([frame for _, frame in self._resolver.step()])
        else:
            self._resolver.expire(now)

    def _pass_on(self, queue: deque[Frame], count: int, now: float) -> None:
        for _ in range(count):
            for aggregator, message in self._outpost.hear(queue.popleft(), now):
                self._link.send(aggregator, messages.pack(message))

    def _answer(self, aggregator: bytes, data: bytes, now: float) -> messages.FromRadio:
        match message := messages.unpack(data):
            case Subscribe():
                self._outpost.subscribe(aggregator, message, now)
                collisions = {f"zigzag_{name}": count for name, count in dict(self._resolver.counts).items()}
                return Report(
                    self._radio.state, self._counts + Counter(dict(self._radio.counts) | collisions)
                )
            case Fetch() | Consult():
                return self._outpost.serve(message)
        raise BadMessageError("unknown_kind")
