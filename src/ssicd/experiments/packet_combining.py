"""The packet-combining scheme of Bulo, Saring and Bhunia, which flips the bits in which two copies differ.

The search for the bits to flip is the daemon's own. The scheme's Hamming code and its requests for another
copy exist only here, because ssicd's links may be one-way.
"""

from collections import Counter

import numpy as np
from numpy.random import Generator

from ssicd.experiments.runner import Experiment, Tally
from ssicd.experiments.statistics import mean, proportion
from ssicd.experiments.views import Row, View
from ssicd.fec import crc_search, llr
from ssicd.fec.crc import append_crc, crc_holds
from ssicd.fec.llr import Bits

PAYLOAD_BYTES = 124
MAX_COPIES = 16
MAX_DISAGREEING = 16
"""The most bits in which two copies may differ: the paper's N_max.

It is lower than the daemon's limit, because only the CRC checks the result here.
"""
RETRANSMISSION, COMBINING, BOTH_WAYS = SCHEMES = (
    "retransmission",
    "packet combining",
    "horizontal and vertical",
)

# Hamming(7,4): the bit at position p, counted from 1, is in parity check i if bit i of p is set.
_POSITIONS = np.arange(1, 8, dtype=np.uint8)
_DATA = [2, 4, 5, 6]


def hamming_encode(bits: Bits) -> Bits:
    words = np.zeros((len(bits) // 4, 7), np.uint8)
    words[:, _DATA] = bits.reshape(-1, 4)
    syndromes = np.bitwise_xor.reduce(words * _POSITIONS, axis=1)
    for digit in range(3):
        words[:, 2**digit - 1] = syndromes >> digit & 1
    return words.reshape(-1)


def hamming_decode(coded: Bits) -> Bits:
    """Correct one error in each word. Two errors become three, which only the packet's CRC can detect."""
    words = coded.reshape(-1, 7)
    corrected: Bits = words ^ (np.bitwise_xor.reduce(words * _POSITIONS, axis=1)[:, None] == _POSITIONS)
    return corrected[:, _DATA].reshape(-1)


def _combine(one: Bits, other: Bits) -> bytes | None:
    """The frame with a valid CRC that flipping some of the bits in which two copies differ gives, or None."""
    positions = np.flatnonzero(one != other)
    if len(positions) > MAX_DISAGREEING:
        return None
    corrected = crc_search.corrections(llr.pack(one), positions.tolist(), [1] * len(positions), most=1)
    return next((frame for _, frame in corrected), None)


def _transfer(scheme: str, frame: bytes, ber: float, rng: Generator) -> tuple[bytes | None, int, int]:
    """Send a frame until it is accepted. Returns what was accepted or None, and the copies and bits sent."""
    bits, sent = llr.unpack(frame), 0
    earlier: list[Bits] = []
    for copies in range(1, MAX_COPIES + 1):
        coded = scheme == BOTH_WAYS and copies == 1
        on_air = hamming_encode(bits) if coded else bits
        heard, sent = on_air ^ (rng.random(len(on_air)) < ber), sent + len(on_air)
        heard = hamming_decode(heard) if coded else heard
        if crc_holds(llr.pack(heard)):
            return llr.pack(heard), copies, sent
        for other in earlier if scheme != RETRANSMISSION else ():
            if corrected := _combine(heard, other):
                return corrected, copies, sent
        earlier.append(heard)
    return None, MAX_COPIES, sent


def measure(point: Row, count: int, rng: Generator) -> Tally:
    tally: Tally = Counter({"packets": count})
    for _ in range(count):
        frame = append_crc(rng.bytes(PAYLOAD_BYTES))
        for scheme in SCHEMES:
            accepted, copies, bits = _transfer(scheme, frame, point["ber"], rng)
            seen = {"copies": copies, "squares": copies**2, "bits": bits, "failed": accepted != frame}
            tally.update({(name, scheme): value for name, value in seen.items()})
    return tally


def rows(point: Row, tally: Tally) -> list[Row]:
    packets = tally["packets"]
    return [
        {"scheme": scheme}
        | mean("copies", tally["copies", scheme], tally["squares", scheme], packets)
        | {"efficiency": 8 * PAYLOAD_BYTES * (packets - tally["failed", scheme]) / tally["bits", scheme]}
        | proportion("fr", tally["failed", scheme], packets)
        for scheme in SCHEMES
    ]


def summary(table: list[Row]) -> Row:
    bers = dict.fromkeys(row["ber"] for row in table)
    return {
        f"most_efficient_at_ber_{ber:g}": max(
            (row for row in table if row["ber"] == ber), key=lambda row: row["efficiency"]
        )["scheme"]
        for ber in bers
    }


EXPERIMENT = Experiment(
    "Frames of 128 bytes are sent up to 16 times: plain retransmission, packet combining, and combining "
    "after a first copy with a Hamming code (horizontal and vertical).",
    [{"ber": ber} for ber in (1e-4, 3e-4, 1e-3, 2e-3, 3e-3, 5e-3, 1e-2, 2e-2)],
    trials=2000,
    batch=500,
    measure=measure,
    rows=rows,
    summary=summary,
    plots=[View("", "ber", ("copies", "efficiency"), "scheme", log_x=True)],
)
