"""The kernels' contracts are in the .hpp files beside this one. Arrays are flat and contiguous."""

from collections.abc import Sequence
from types import ModuleType
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Llrs: TypeAlias = NDArray[np.int8]
_Samples: TypeAlias = NDArray[np.complex64]
_Matrix: TypeAlias = Sequence[Sequence[float]]

INSTRUCTION_SET: str
INSTRUCTION_SETS: list[str]
MAX_SYMBOLS: int
ERROR_SHARE_SIZE: int
ERROR_SHARE_CENTRE: int

def load(instruction_set: str) -> ModuleType: ...
def viterbi(llrs: _Llrs) -> bytes: ...
def bcjr(llrs: _Llrs, prior: _Llrs | None, extrinsic: _Llrs) -> None: ...

class LdpcDecoder:
    def __init__(self, base: Sequence[Sequence[int]], lift: int) -> None: ...
    def decode(
        self,
        llrs: _Llrs,
        shares: Sequence[tuple[int, int, int]],
        prior: _Llrs | None,
        extrinsic: _Llrs,
        posterior: _Llrs | None,
    ) -> int:
        """Decode a codeword for each share, and return how many failed."""

class Conditioner:
    BLOCK: ClassVar[int]
    def clean(self, samples: _Samples, out: _Samples) -> int: ...
    def add_tone(self, frequency: float) -> None: ...
    def drop_faded_tones(self) -> int: ...

class Preamble:
    def __init__(self, start: int, frequency: float, power: float) -> None: ...
    @property
    def start(self) -> int: ...
    @property
    def frequency(self) -> float: ...
    @property
    def power(self) -> float: ...

class Detector:
    STRIDE: ClassVar[int]
    LOOK_BEHIND: ClassVar[int]
    LOOK_AHEAD: ClassVar[int]
    def __init__(self, long_symbol: _Samples) -> None: ...
    def find(self, samples: _Samples, position: int) -> tuple[Preamble | None, int]: ...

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

class Quality:
    @property
    def snr(self) -> float: ...
    @property
    def frequency(self) -> float: ...
    @property
    def clock_offset(self) -> float: ...
    @property
    def turned(self) -> int: ...

def demodulate(samples: _Samples, preamble: Preamble, layout: Layout, llrs: _Llrs) -> Quality: ...
