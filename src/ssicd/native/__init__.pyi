"""The kernels' contracts are in the .hpp files beside this one. Arrays are flat and contiguous."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

_Llrs: TypeAlias = NDArray[np.int8]
_Samples: TypeAlias = NDArray[np.complex64]
_Shares: TypeAlias = Sequence[tuple[int, int, int]]
_Matrix: TypeAlias = Sequence[Sequence[float]]
_Header: TypeAlias = tuple[int, int, int, bool]
_Plan = TypeVar("_Plan")
_Read: TypeAlias = tuple[_Plan, bytes, int, float, float]
"""With the descrambled PSDU, the frame's start, its SNR, and its carrier offset in radians a sample."""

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
def decode_5_7(llrs: _Llrs, prior: _Llrs, extrinsic: _Llrs, /) -> None: ...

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
    def sound(self, points: _Samples, /) -> tuple[bytes, bytes]:
        """The calibrated SNR (float32) and response (complex64) of each subcarrier."""

class Detector:
    def __init__(self, long_symbol: _Samples, /) -> None: ...
    def find_all(self, samples: _Samples, /) -> list[tuple[int, float]]:
        """The start and carrier offset of each preamble; some come twice."""

def read_header(samples: _Samples, start: int, frequency: float, layout: Layout, /) -> _Header: ...
def read_field(
    samples: _Samples, start: int, frequency: float, field: Field, points: _Samples | None, llrs: _Llrs
) -> tuple[float, float]:
    """Returns the SNR and the clock offset."""

class Sent:
    def __init__(self, rows: _Samples, antennas: int, taps: int) -> None: ...
    def filter(self, taps: _Samples, heard: _Samples) -> None: ...
    def fit(
        self, heard: _Samples, blocks: Sequence[tuple[int, float]], normal: _Samples, matched: _Samples
    ) -> None: ...

class Scanner:
    """For one thread at a time."""

    MAX_CHUNK: ClassVar[int]
    HISTORY: ClassVar[int]
    MAX_HELD: ClassVar[int]
    QUIET_SAMPLES: ClassVar[int]
    def __init__(self, long_symbol: _Samples, header_layout: Layout, /) -> None: ...
    def append(self, samples: _Samples, /) -> int: ...
    def scan(
        self, plan_for: Callable[[_Header], _Plan | str], least_snr: float, routine: list[_Read[_Plan]], /
    ) -> _Read[_Plan] | str | None:
        """Reads frames, each by the plan for its header, which is a tuple that starts with its Field.

        Lone good MPDUs of at least that SNR go into `routine`. It returns at any other frame, with the
        reason for a header that is skipped, or with None for more samples.
        """
    def missing(self) -> int: ...
    def salvage(self, field: Field, /) -> tuple[bytes, bytes, bytes]:
        """Of the field just read: its PSDU under the seed that all of SERVICE favours, llrs and head."""
    def snapshot(self, field: Field, /) -> Snapshot: ...
    def payload(self) -> bytes:
        """SERVICE and PSDU of the field just read, still scrambled."""
    def frame_start(self) -> int: ...
    def surroundings(self, since: int, /) -> tuple[int, float, float]: ...
    def hold_from(self, position: int | None) -> None: ...
    def busy_until(self, start: int, end: int, level: float, /) -> tuple[int, bool]: ...
    def excerpt(self, start: int, end: int, /) -> bytes: ...
    def pass_frame(self) -> None: ...
    def received(self) -> int: ...
    def horizon(self) -> int: ...
    def recent(self) -> bytes: ...
    def add_tone(self, frequency: float, /) -> None: ...
    def drop_faded_tones(self) -> None: ...

_Arrivals: TypeAlias = list[tuple[bytes, bytes]]

def read_tun(fd: int, /) -> list[bytes]: ...
def write_tun(fd: int, packets: list[bytes], /) -> int: ...
def send_frames(fd: int, address: bytes, prefix: bytes, frames: list[bytes], /) -> list[int]:
    """The errno of each frame that did not go."""

def receive_frames(fd: int, own_mac: bytes, /) -> tuple[_Arrivals, int]: ...

class RunCipher:
    def __init__(self, key: bytes, secret: bool, run: bytes, header: bytes, flips: bytes, /) -> None: ...
    def seal(self, kind: int, sequence: int, payload: bytes, /) -> bytes: ...
    def open(self, frame: bytes, /) -> bytes | None: ...

class Window:
    start: int
    def __init__(self, start: int, size: int, /) -> None: ...
    @property
    def end(self) -> int: ...
    def mark(self, number: int, /) -> None: ...
    def refusal(self, number: int, /) -> str | None:
        """Why it cannot be accepted: duplicate, too_late or replayed."""

_Cipher = TypeVar("_Cipher", bound=RunCipher)

class Session(Generic[_Cipher]):
    own: _Cipher
    peer: _Cipher
    window: Window
    sequence: int

class PathCounts:
    offered: int
    failures: dict[int, int]
    whole: int
    fresh: int
    last_heard: float

class Lane:
    def __init__(self, tun_fd: int, /) -> None: ...
    def reset(self, mtu: int, /) -> None: ...
    def serve(
        self, flow: int, session: Session[Any], paths: list[tuple[int, bytes, bytes, bool]], /
    ) -> None: ...
    def learn(self, address: bytes, flow: int, /) -> None: ...
    def run(
        self, epoll_fd: int, deadline: float, /
    ) -> tuple[list[int], list[bytes], list[tuple[int, _Arrivals, int]], int]:
        """Until the monotonic clock's deadline, a signal, or leftovers, whose fields it returns."""
    def take_counts(self, of_all: bool, /) -> list[tuple[int, list[PathCounts]]]: ...
