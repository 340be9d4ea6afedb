"""The kernels' contracts are in the .hpp files beside this one. Arrays are flat and contiguous."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import ClassVar, TypeAlias, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

_Llrs: TypeAlias = NDArray[np.int8]
_Samples: TypeAlias = NDArray[np.complex64]
_Shares: TypeAlias = Sequence[tuple[int, int, int]]
_Matrix: TypeAlias = Sequence[Sequence[float]]
_Header: TypeAlias = tuple[int, int, int, bool]
_Plan = TypeVar("_Plan")
_Read: TypeAlias = tuple[_Plan, bytes, int, float, float, float, float]
"""With the descrambled PSDU, the frame's start, its SNR, its carrier offset in radians a sample, and the
offset and the power that its preamble showed."""

INSTRUCTION_SET: str
INSTRUCTION_SETS: list[str]
MAX_DOUBTFUL: int
MAX_SYMBOLS: int
DRIFT_MARGIN: int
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

class SampleRing:
    HEADER_SAMPLES: ClassVar[int]
    def __init__(self, memory: _Samples, /) -> None: ...
    def read(self, start: int, to: _Samples, /) -> bool: ...

class Rereading:
    snapshot: Snapshot
    def __init__(self, samples: _Samples, frequency: float, power: float, field: Field, /) -> None: ...
    def salvage(self) -> tuple[bytes, bytes, bytes]:
        """As Scanner.salvage."""
    def payload(self) -> bytes:
        """SERVICE and PSDU, still scrambled."""

class Scanner:
    """For one thread at a time."""

    MAX_CHUNK: ClassVar[int]
    HISTORY: ClassVar[int]
    MAX_HELD: ClassVar[int]
    QUIET_SAMPLES: ClassVar[int]
    def __init__(self, long_symbol: _Samples, header_layout: Layout, history: SampleRing | None) -> None: ...
    def append(self, samples: _Samples, /) -> int: ...
    def append_shorts(self, samples: NDArray[np.int16], /) -> int: ...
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
