"""The emulated air: plays the nodes' Wi-Fi cards and the channels between them.

Each NIC of a node is a veth whose other end is here. What a node sends on it becomes an 802.11
waveform, crosses a channel, and reaches the far node as samples over ZeroMQ. No Ethernet frame
gets through. The testbed runs this as a program, with a JSON plan as its argument.
"""

import json
import select
import socket
import sys
from dataclasses import asdict, dataclass

import numpy as np
import zmq

from ssicd.sim.card import Card
from ssicd.sim.channel import Channel, noise
from ssicd.vc.header import ETHERTYPE
from ssicd.wifi.rates import rate_named

_TRAILING_NOISE = 1024  # samples after a frame, so that the receiver need not wait for the next
_MAX_FRAME = 14 + 2296  # an Ethernet header, and the largest payload of an MSDU


@dataclass(frozen=True)
class Beam:
    """One direction of one path."""

    interface: str
    """The air's end of the sending NIC."""
    address: str
    """Where the far node's receiver listens for samples."""
    rate: str
    channel: Channel
    seed: int


def plan(beams: list[Beam]) -> str:
    return json.dumps([asdict(beam) for beam in beams])


class _Carrier:
    def __init__(self, beam: Beam) -> None:
        self._beam = beam
        self._rng = np.random.default_rng(beam.seed)
        self._card: Card | None = None
        self._frames = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self._frames.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        self._frames.bind((beam.interface, ETHERTYPE))
        self._samples: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.PUB)
        self._samples.bind(beam.address)

    def fileno(self) -> int:
        return self._frames.fileno()

    def carry(self) -> None:
        try:
            frame = self._frames.recv(_MAX_FRAME)
        except OSError:  # someone has taken the NIC down
            return
        self._card = self._card or Card(frame[6:12], rate_named(self._beam.rate), self._rng)
        channel = self._beam.channel
        heard = channel.carry(self._card.send(frame[:6], frame[14:]), self._rng)
        self._samples.send(np.concatenate([heard, noise(_TRAILING_NOISE, -channel.snr_db, self._rng)]))


def main() -> None:
    carriers = [
        _Carrier(Beam(**beam | {"channel": Channel(**beam["channel"])})) for beam in json.loads(sys.argv[1])
    ]
    print("ready", flush=True)
    while True:
        for carrier in select.select(carriers, [], [])[0]:
            carrier.carry()


if __name__ == "__main__":
    main()
