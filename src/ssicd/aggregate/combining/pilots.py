"""Bits that are known before a frame is decoded, which the SmartPilot paper calls hard pilots.

Some are certain: the SERVICE field, the LLC header, and a VC header whose CRC has passed. The rest are
guesses, which recovery uses only after everything that does without them has failed.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ssicd.aggregate.combining.copy import Copy
from ssicd.fec import llr, scrambler
from ssicd.fec.llr import Llrs
from ssicd.vc.connection import Connection
from ssicd.vc.frame import OVERHEAD, RUN_BYTES, STAMP, Kind, Suite
from ssicd.vc.header import ETHERTYPE, Header
from ssicd.wifi.mac import ampdu, framing
from ssicd.wifi.phy.formats.extent import SERVICE_BITS

LLC = framing.SNAP + ETHERTYPE.to_bytes(2, "big")
"""The logical link control header, which precedes every VC frame in an MPDU."""

CERTAIN = 100
GUESSED = 12
"""The LLRs of a certain and of a guessed bit. A guess, at 6 nats, yields to a copy that is surer."""

HISTORY = 32
"""The number of MAC headers remembered for each NIC. A bit is guessed if it was the same in all of them."""
_MIN_HISTORY = 4
LLC_BITS = llr.from_bits(llr.unpack(LLC), CERTAIN)
_CHANGING = STAMP.pack(0, 0, 0, bytes(5) + b"\xff", b"", b"\xff" * 6, 0)  # the end of the epoch, and the salt


def seed_scores(copy: Copy, start: int, known: bytes) -> NDArray[np.int32]:
    """Score each scrambler seed by SERVICE, and by the bytes that are known of the MPDU from `start` on."""
    zeros = llr.flip(copy.scrambled(start, start + len(known)), llr.unpack(known))
    service = scrambler.seed_scores(copy.field.scrambler_start()) if copy.field else 0
    return service + scrambler.seed_scores(zeros, copy.offset + 8 * start)


def settle_seed(copy: Copy) -> None:
    """Fix a named copy's seed from SERVICE and the LLC and VC headers, whose 648 bits leave no doubt."""
    transmission = copy.transmission
    if transmission.seed is not None:
        return
    if copy.field and copy.offset == len(copy.field.coding.known_head):
        known = np.concatenate([lead_of(copy, False), certain_bits(copy.header)])
        transmission.fix_seed(copy.field.coding.match_head(copy.field.llrs, known)[0])
    else:
        scores = seed_scores(copy, copy.start - len(LLC), LLC + llr.decide(certain_bits(copy.header)))
        transmission.fix_seed(int(scores.argmax()))


@lru_cache(maxsize=64)
def certain_bits(header: Header | None) -> Llrs:
    """The LLRs of an encoded VC header, which must not be written to."""
    return llr.from_bits(llr.unpack(header.encode() if header else b""), CERTAIN)


def lead_of(copy: Copy, is_guessing: bool) -> Llrs:
    """What is known of the bits before a radio's copy: from its MPDU's start, or from SERVICE if first."""
    assert copy.field
    head = copy.field.coding.known_head
    is_first = copy.offset <= SERVICE_BITS + 8 * ampdu.DELIMITER_BYTES
    before = copy.offset if is_first else 0
    lead = np.zeros(before + 8 * copy.start, np.int8)
    if is_first:
        lead[: len(head)] = CERTAIN * head
    if copy.start:
        lead[-len(LLC_BITS) :] = LLC_BITS
    if is_guessing and copy.guessed_head is not None:
        lead[before : -len(LLC_BITS)] = copy.guessed_head
    return lead


def guess_stamp(connection: Connection, header: Header, length: int) -> Llrs:
    """The LLRs of the header of a VC frame of `length` bytes, and a guess at the stamp that follows it."""
    suite, session = Suite.CHACHA20_POLY1305 if connection.keyed else Suite.OPEN, connection.session
    state, sequence = session.state(), session.nearest_sequence(header.vcs)
    epoch, run = state.peer_epoch.to_bytes(RUN_BYTES), state.peer_run.to_bytes(RUN_BYTES)
    stamp = STAMP.pack(suite, Kind.PACKET, length - OVERHEAD, epoch, run, b"", sequence)
    unknown = _CHANGING if state.peer_run else bytes(4).ljust(STAMP.size, b"\xff")
    guessed = llr.from_bits(llr.unpack(stamp), GUESSED) * (llr.unpack(unknown) == 0)
    return np.concatenate([certain_bits(header), guessed])


class HeaderGuesser:
    """Predicts the MAC header of a damaged frame from those of the recent good frames on the same NIC."""

    def __init__(self, addresses: Mapping[str, bytes]) -> None:
        self.addresses = addresses
        """This node's own MAC addresses, by NIC."""
        self._seen: defaultdict[str, deque[bytes]] = defaultdict(lambda: deque(maxlen=HISTORY))
        self._by_length: dict[str, dict[int, frozenset[bytes]]] = {}  # empty while too few have been seen

    def learn(self, nic: str, mpdu: bytes) -> None:
        header, at, seen = mpdu[: framing.header_length(mpdu)], framing.SEQUENCE_AT, self._seen[nic]
        header = header[:at] + bytes(2) + header[at + 2 :]  # a counter cannot be guessed
        if len(seen) < HISTORY or header != seen[0]:  # else it only takes the place of its like
            self._by_length.pop(nic, None)
        seen.append(header)

    def header_lengths(self, nic: str) -> list[int]:
        """The lengths, in bytes, that the recent MAC headers on this NIC had."""
        return sorted(self._sort(nic))

    def guess(self, nic: str, length: int) -> Llrs:
        """Prior LLRs for the `length` bytes before the LLC header, with 0 where there is no guess."""
        return _guess(length, self._sort(nic).get(length, frozenset()), self.addresses.get(nic))

    def _sort(self, nic: str) -> dict[int, frozenset[bytes]]:
        if nic not in self._by_length:
            seen = self._seen[nic]
            self._by_length[nic] = {
                length: frozenset(one for one in set(seen) if len(one) == length and count >= _MIN_HISTORY)
                for length, count in Counter(map(len, seen)).items()
            }
        return self._by_length[nic]


@lru_cache(maxsize=64)
def _guess(length: int, seen: frozenset[bytes], address: bytes | None) -> Llrs:
    guess = np.zeros(8 * length, np.int8)
    if seen:
        bits = llr.unpack(b"".join(seen)).reshape(len(seen), -1)
        guess[:] = llr.from_bits(bits[0], GUESSED) * (bits == bits[0]).all(axis=0)
        guess[8 * framing.SEQUENCE_AT :][:16] = 0
    elif address:
        guess[8 * framing.RECEIVER_AT :][: 8 * len(address)] = llr.from_bits(llr.unpack(address), GUESSED)
    guess.flags.writeable = False
    return guess
