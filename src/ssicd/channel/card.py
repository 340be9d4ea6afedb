"""A commodity Wi-Fi card's transmitter: an Ethernet frame in, samples out."""

from numpy.random import Generator

from ssicd.vc.header import ETHERTYPE
from ssicd.wifi.mac import framing
from ssicd.wifi.phy.ofdm import Samples
from ssicd.wifi.phy.rates import Rate
from ssicd.wifi.phy.transmitter import transmit


def mac_of(node: int, path: int) -> bytes:
    """The address of a node's card on a path, both counted from 0, in simulations and on the testbed."""
    return bytes([2, 0, 0, 0, 0x0A + node, 1 + path])


class Card:
    """A simulated card. Like a real one, it numbers its own frames and picks its own scrambler seeds."""

    def __init__(self, address: bytes, rate: Rate, rng: Generator) -> None:
        self.address = address
        self.rate = rate
        self._rng = rng
        self._sequence = int(rng.integers(4096))

    def send(self, destination: bytes, payload: bytes, retry: bool = False) -> Samples:
        """The samples of a data frame that carries a VC frame. A `retry` repeats the last sequence number."""
        self._sequence += not retry
        qos = self.rate.mcs is not None
        mpdu = framing.data_frame(
            destination, self.address, ETHERTYPE, payload, self._sequence, qos=qos, retry=retry
        )
        return transmit(mpdu, self.rate, seed=int(self._rng.integers(1, 128)))
