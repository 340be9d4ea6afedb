"""The aggregator's thread for radios on other machines."""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from math import ceil, inf

import zmq

from ssicd.backhaul import messages
from ssicd.backhaul.collector import Remote
from ssicd.backhaul.messages import Announce, BadMessageError, Hard, Mended, Report, Subscribe, ToRadio
from ssicd.config import model
from ssicd.daemon.recovery import RecoveryThread
from ssicd.errors import SsicdError
from ssicd.links.curve import AggregatorEnd
from ssicd.vc.health import INTERVAL, TIMEOUT
from ssicd.wifi.frames import DoubtfulFrame, Frame, HardFrame

log = logging.getLogger(__name__)

MAX_SHARE = 0.3
"""Of a core, for one radio's good frames: more than a full channel needs. The rest wait at the radio."""
MAX_REQUESTS = 4096
BAN_SECONDS = 5.0

_TICK = 0.05


class RemoteRadio:
    def __init__(
        self, name: str, config: model.RemoteRadio, key: bytes, send: Callable[["RemoteRadio", ToRadio], None]
    ) -> None:
        self.name = name
        self.config = config
        self.key = key
        self.remote = Remote(config.nic, lambda message: send(self, message))
        self.counts = self.remote.counts
        self.report: Report | None = None
        self.state = "unheard"
        self.last_heard = self.opened = -inf
        self.link: AggregatorEnd | None = None
        self.allowance = 0.0
        """Of CPU time."""
        self.next_greeting = -inf


class Remotes(threading.Thread):
    def __init__(
        self, recovery: RecoveryThread, on_frames: Callable[[RemoteRadio, list[Frame]], float]
    ) -> None:
        """`on_frames` is called on this thread, and returns the CPU time that it took on others."""
        super().__init__(name="backhaul", daemon=True)
        self.radios: dict[str, RemoteRadio] = {}
        self._recovery = recovery
        self._on_frames = on_frames
        self._open: list[RemoteRadio] = []
        self._requests: deque[tuple[RemoteRadio, bytes]] = deque()
        self._wake = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._poller = zmq.Poller()

    def configure(self, configs: Mapping[str, model.RemoteRadio], keys: Mapping[str, bytes]) -> None:
        """From any thread. Those whose settings stay keep their connections."""
        kept = {(name, one.config, one.key): one for name, one in self.radios.items()}
        self.radios = {
            name: kept.get((name, own, keys[name])) or RemoteRadio(name, own, keys[name], self._request)
            for name, own in configs.items()
        }

    def run(self) -> None:
        due = -inf
        while True:
            if (now := time.monotonic()) >= due:
                due = now + _TICK
                self._tick(now)
            ready = dict(self._poller.poll(ceil(1000 * max(due - now, 0))))
            if self._wake in ready:
                os.eventfd_read(self._wake)
                while self._requests:
                    self._send(*self._requests.popleft())
            for radio in self._open:
                if radio.link and radio.link.socket in ready:
                    self._guarded(radio, self._read)

    def _request(self, radio: RemoteRadio, message: ToRadio) -> None:
        if len(self._requests) >= MAX_REQUESTS:
            radio.counts["unsent"] += 1
            return
        self._requests.append((radio, messages.pack(message)))
        os.eventfd_write(self._wake, 1)

    def _send(self, radio: RemoteRadio, data: bytes) -> None:
        if radio.link and radio.link.send(data):
            radio.counts["bytes_out"] += len(data)
        elif radio.state == "up":
            radio.counts["unsent"] += 1

    def _tick(self, now: float) -> None:
        before, self._open = self._open, list(self.radios.values())
        self._poller = zmq.Poller()
        self._poller.register(self._wake, zmq.POLLIN)
        for radio in set(before) - set(self._open):
            self._cut_off(radio)
        for radio in self._open:
            radio.allowance = min(radio.allowance, 0) + MAX_SHARE * _TICK
            if now - max(radio.last_heard, radio.opened) > 2 * TIMEOUT:
                self._cut_off(radio)  # after a protocol error, ZeroMQ does not connect again by itself
            if radio.link is None and now >= radio.next_greeting:
                radio.opened = now
                radio.link = AggregatorEnd(radio.config.address, radio.key, messages.MAX_BYTES, radio.counts)
            if radio.link:
                self._poller.register(radio.link.socket, zmq.POLLIN if radio.allowance > 0 else 0)
                self._guarded(radio, lambda _, link: link.inspect())
            if radio.link and now >= radio.next_greeting:
                addresses = list(self._recovery.combiner.guesser.addresses.values())
                self._send(radio, messages.pack(Subscribe(addresses)))
                radio.next_greeting = now + (
                    INTERVAL if now - radio.last_heard < 1.5 * INTERVAL else 2 * _TICK
                )
            if radio.state == "up" and now - radio.last_heard > TIMEOUT:
                radio.state = "down"
                log.warning(
                    "radio %s at %s is silent; it joins by itself once it is back",
                    radio.name,
                    radio.config.address,
                )

    def _guarded(self, radio: RemoteRadio, action: Callable[[RemoteRadio, AggregatorEnd], None]) -> None:
        assert radio.link
        try:
            action(radio, radio.link)
        except SsicdError as error:
            log.warning("radio %s is cut off for %g s: %s", radio.name, BAN_SECONDS, error)
            radio.counts["cut_off"] += 1
            radio.next_greeting = time.monotonic() + BAN_SECONDS
            self._cut_off(radio)

    def _cut_off(self, radio: RemoteRadio) -> None:
        if radio.link:
            self._poller.register(radio.link.socket, 0)
            radio.link.close()
            radio.link = None

    def _read(self, radio: RemoteRadio, link: AggregatorEnd) -> None:
        frames: list[Frame] = []
        began, batch = time.thread_time(), link.receive()
        radio.counts["bytes_in"] += sum(map(len, batch))
        for data in batch:
            try:
                self._sort(radio, data, frames)
            except BadMessageError as reason:
                radio.counts[str(reason)] += 1
        if frames:
            radio.counts["hard"] += len(frames)
            radio.allowance -= self._on_frames(radio, frames)
        radio.allowance -= time.thread_time() - began
        if radio.allowance <= 0:
            self._poller.register(link.socket, 0)

    def _sort(self, radio: RemoteRadio, data: bytes, frames: list[Frame]) -> None:
        if messages.is_costly(data):
            self._recovery.submit_message(radio.remote, data)
            return
        match message := messages.unpack(data):
            case Hard(reception, damaged, mpdu):
                frames.append(DoubtfulFrame(mpdu, reception, True) if damaged else HardFrame(mpdu, reception))
            case Announce() | Mended():
                self._recovery.submit_message(radio.remote, data)
            case Report():
                if radio.state != "up":
                    log.info("radio %s is up", radio.name)
                radio.report, radio.state, radio.last_heard = message, "up", time.monotonic()
            case _:
                raise BadMessageError("unknown_kind")
