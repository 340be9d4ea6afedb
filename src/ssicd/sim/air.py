"""The emulated air: plays the nodes' Wi-Fi cards and the channels between them.

An ordinary NIC of a node is a veth whose other end is here. What the node sends on it becomes an
802.11 waveform, crosses a channel, and reaches the far node as samples over ZeroMQ: no Ethernet
frame gets through. Between NICs in monitor mode, the far card does the receiving. The testbed runs
this as a program, with a JSON plan as its argument.
"""

import json
import select
import socket
import sys
from dataclasses import asdict, dataclass
from typing import Protocol

import numpy as np
import zmq
from numpy.random import Generator

from ssicd.sim.card import Card
from ssicd.sim.channel import Channel, noise
from ssicd.vc.header import ETHERTYPE
from ssicd.wifi.ofdm import Samples
from ssicd.wifi.rates import rate_named

_TRAILING_NOISE = 1024  # samples after a frame, so that the receiver need not wait for the next
_MAX_FRAME = 14 + 2296  # an Ethernet header, and the largest payload of an MSDU


@dataclass(frozen=True)
class Station:
    """One NIC, and the channel that its frames cross."""

    nic: str
    far_nic: str
    channel: Channel
    seed: int
    rate: str = ""
    samples_at: str = ""
    """Where its node's receiver listens. With `rate`, for an ordinary NIC."""
    monitor_in: int = 0
    """For a NIC in monitor mode: a process in its node's namespace."""


class _Antenna(Protocol):
    def fileno(self) -> int: ...
    def transmit(self, rng: Generator) -> Samples | None: ...
    def hear(self, samples: Samples) -> None: ...


class _CardAndRadio:
    def __init__(self, station: Station) -> None:
        self._rate = rate_named(station.rate)
        self._card: Card | None = None
        self._frames = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self._frames.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        self._frames.bind((station.nic, ETHERTYPE))
        self._samples: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.PUB)
        self._samples.bind(station.samples_at)

    def fileno(self) -> int:
        return self._frames.fileno()

    def transmit(self, rng: Generator) -> Samples | None:
        try:
            frame = self._frames.recv(_MAX_FRAME)
        except OSError:  # someone has taken the NIC down
            return None
        self._card = self._card or Card(frame[6:12], self._rate, rng)
        return self._card.send(frame[:6], frame[14:])

    def hear(self, samples: Samples) -> None:
        self._samples.send(samples.tobytes())


def plan(stations: list[Station]) -> str:
    return json.dumps([asdict(station) for station in stations])


def _antenna(station: Station) -> _Antenna:
    if not station.monitor_in:
        return _CardAndRadio(station)
    from ssicd.sim.monitor_card import MonitorCard

    return MonitorCard(station.monitor_in, station.nic)


def main(stations: list[Station]) -> None:
    antennas = {station.nic: _antenna(station) for station in stations}
    beams = {antennas[station.nic]: (station, np.random.default_rng(station.seed)) for station in stations}
    print("ready", flush=True)
    while True:
        for antenna in select.select(list(beams), [], [])[0]:
            station, rng = beams[antenna]
            if (frame := antenna.transmit(rng)) is not None:
                trailer = noise(_TRAILING_NOISE, -station.channel.snr_db, rng)
                antennas[station.far_nic].hear(np.concatenate([station.channel.carry(frame, rng), trailer]))


if __name__ == "__main__":
    main([Station(**one | {"channel": Channel(**one["channel"])}) for one in json.loads(sys.argv[1])])
