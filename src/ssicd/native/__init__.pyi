"""The kernels' contracts are in the .hpp files beside this one. Arrays are flat and contiguous."""

from collections.abc import Sequence
from types import ModuleType
from typing import ClassVar, TypeAlias, overload

import numpy as np
from numpy.typing import NDArray

_Llrs: TypeAlias = NDArray[np.int8]
_Samples: TypeAlias = NDArray[np.complex64]
_Shares: TypeAlias = Sequence[tuple[int, int, int]]
_Matrix: TypeAlias = Sequence[Sequence[float]]

INSTRUCTION_SET: str
INSTRUCTION_SETS: list[str]
MAX_DOUBTFUL: int
MAX_SYMBOLS: int
ERROR_SHARE_SIZE: int
ERROR_SHARE_CENTRE: int

def load(instruction_set: str) -> ModuleType: ...
def hexadecimal(data: bytes, /) -> str: ...
def viterbi(llrs: _Llrs, /) -> bytes: ...
def bcjr(llrs: _Llrs, prior: _Llrs | None, extrinsic: _Llrs) -> None: ...

class CodewordReader:
    def __init__(self, sent: Sequence[int], /) -> None: ...

class LdpcDecoder:
    def __init__(self, base: Sequence[Sequence[int]], lift: int, /) -> None: ...
    def decode(
        self, llrs: _Llrs, shares: _Shares, prior: _Llrs | None, extrinsic: _Llrs, posterior: _Llrs | None
    ) -> None: ...

class PayloadCode:
    @overload
    def __init__(self, reader: CodewordReader, length: int, /) -> None: ...
    @overload
    def __init__(self, decoder: LdpcDecoder, shares: _Shares, /) -> None: ...

def cheapest_flips(
    syndrome: int, after: Sequence[int], costs: Sequence[int], most: int, /
) -> list[tuple[int, int]]: ...
def seed_scores(zeros: _Llrs, start: int, /) -> bytes:
    """128 int32."""

class Mask:
    def __init__(self, seed: int, /) -> None: ...
    @staticmethod
    def weigh(zeros: _Llrs, /) -> Mask: ...
    @property
    def seed(self) -> int: ...
    def apply(self, scrambled: _Llrs, start: int, plain: _Llrs, /) -> None: ...

class Carriers:
    def __init__(
        self, numbers: Sequence[int], training: Sequence[float], basis: _Matrix, profiles: _Matrix
    ) -> None: ...

class Layout:
    def __init__(
        self,
        *,
        carriers: Carriers,
        pilots: Sequence[int],
        data: Sequence[int],
        noise_symbols: tuple[int, int],
        training_symbols: Sequence[int],
        training_weights: _Matrix,
        first_symbol: int,
        guard: int,
        pilot_values: Sequence[_Matrix],
        bits: int,
        either_axis: bool,
        order: Sequence[int],
        error_share: Sequence[float],
    ) -> None: ...

class Field:
    def __init__(self, layout: Layout, symbols: int, code: PayloadCode, aggregated: bool, /) -> None: ...

class Snapshot:
    @property
    def size(self) -> int: ...
    def demodulate(self, points: _Samples, llrs: _Llrs, /) -> None: ...

class Scanner:
    """For one thread at a time."""

    MAX_CHUNK: ClassVar[int]
    HISTORY: ClassVar[int]
    def __init__(self, long_symbol: _Samples, header_layout: Layout, /) -> None: ...
    def append(self, samples: _Samples, /) -> int: ...
    def next_header(self) -> tuple[int, int, int, bool] | None: ...
    def announce(self, field: Field, /) -> bool: ...
    def missing(self) -> int: ...
    def read(self, field: Field, /) -> tuple[bytes, int, float, float]:
        """The descrambled PSDU, the frame's start, its SNR, and its carrier offset in radians a sample."""
    def salvage(self, field: Field, /) -> tuple[bytes, bytes, bytes]:
        """Of the field just read: its PSDU under the seed that all of SERVICE favours, llrs and head."""
    def snapshot(self, field: Field, /) -> Snapshot: ...
    def pass_frame(self) -> None: ...
    def received(self) -> int: ...
    def horizon(self) -> int: ...
    def recent(self) -> bytes: ...
    def add_tone(self, frequency: float, /) -> None: ...
    def drop_faded_tones(self) -> None: ...

def read_tun(fd: int, /) -> list[bytes]:
    """About 64 IP packets at most, from a TUN device with virtio headers. A senseless one comes empty."""

def write_tun(fd: int, packets: list[bytes], /) -> int:
    """Returns how many the device refused."""

def send_frames(fd: int, address: bytes, prefix: bytes, frames: list[bytes], /) -> tuple[int, int]:
    """To a packed socket address, if any, each behind the prefix. Returns how many went, and an errno."""

def receive_datagrams(fd: int, /) -> list[tuple[bytes, bytes]]:
    """Up to 64, each behind its sender's packed socket address."""

def receive_ethernet(fd: int, own: bytes, /) -> tuple[list[tuple[bytes, bytes]], int]:
    """Up to 64 payloads, each behind its sender's MAC address; and how many were for another."""
