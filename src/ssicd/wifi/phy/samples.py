"""What all sources of samples share: their contract, sample formats and resampling."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ssicd.errors import SsicdError
from ssicd.wifi.phy.ofdm import SAMPLE_RATE, Samples, Shorts

MIN_RATE = 18e6
"""The lowest usable sample rate, as 802.11n occupies 17.8 MHz."""
MAX_RATE = 1e9

CAPTURE_MAGIC = {
    bytes.fromhex(magic) for magic in ("a1b2c3d4", "d4c3b2a1", "a1b23c4d", "4d3cb2a1", "0a0d0d0a")
}
"""A file that starts with one of these is pcap or pcapng, and holds no samples."""

_KINDS = ("cf64", "cf32", "ci32", "ci16", "ci8", "cu32", "cu16", "cu8")
_SHORTS: np.dtype[Any] = np.dtype((np.int16, 2))

NOTHING: Samples = np.zeros(0, np.complex64)


class Chunk(NamedTuple):
    """The result of one read from a `SampleSource`."""

    samples: Samples | Shorts
    """The samples at 20 MS/s, valid until the next read. There may be none."""
    missing: int = 0
    """The number of samples that were lost just before these."""
    pause: bool = False
    """Whether the stream has stopped for now."""
    arrived: float = 0
    """When the last of them reached this machine, on the monotonic clock."""
    late: int = 0
    """The number of samples that were dropped just before these, as they had waited too long."""


PAUSE = Chunk(NOTHING, pause=True)


class SampleSource(Protocol):
    """Anything that supplies a stream of samples, such as a software radio or a file."""

    def read(self, not_before: float) -> Chunk:
        """Return the next chunk within a second, dropping what arrived before the time `not_before`.

        Raises EOFError at the end, and SsicdError if the source must be reopened.
        """

    def close(self) -> None: ...


class SampleFormat:
    """A complex SigMF datatype, such as cf32_le. Without a byte order it is little-endian."""

    def __init__(self, name: str) -> None:
        kind, _, order = name.partition("_")
        if kind not in _KINDS or order not in ("", "le", "be"):
            raise SsicdError(
                f"cannot read samples of type {name!r}; they must be complex, like cf32_le or ci16_le"
            )
        self._type = np.dtype(f"{'>' if order == 'be' else '<'}{kind[1]}{int(kind[2:]) // 8}")
        self._middle = 2.0 ** (8 * self._type.itemsize - 1) if kind[1] == "u" else 0
        self._are_shorts = self._type == np.int16
        self.size = 2 * self._type.itemsize
        """The bytes in one sample."""

    def convert(self, data: bytes | memoryview) -> Samples:
        """Convert whole samples to complex64, without a copy if they are in that format already."""
        values = np.frombuffer(data, self._type)
        if self._type != np.float32:
            with np.errstate(over="ignore", invalid="ignore"):  # the receiver counts what is not finite
                values = np.subtract(values, self._middle, dtype=np.float32)
        return values.view(np.complex64)

    def read(self, data: bytes | memoryview, resample: "Resampler", last: bool = False) -> Samples | Shorts:
        """The samples in `data` at the receiver's rate, in whichever form costs the receiver least."""
        if self._are_shorts and resample.is_idle:
            return np.frombuffer(data, _SHORTS)
        return resample(self.convert(data), last)


class Resampler:
    """Converts a stream from any sample rate to the receiver's 20 MS/s."""

    def __init__(self, rate: float) -> None:
        if not MIN_RATE <= rate <= MAX_RATE:
            shown = min(max(rate, -1e99), 1e99) / 1e6  # JSON has integers that no float can hold
            raise SsicdError(
                f"a sample rate of {shown:g} MS/s will not do: an 802.11 channel needs "
                f"{MIN_RATE / 1e6:g} to {MAX_RATE / 1e6:g} MS/s, best 20"
            )
        self.ratio = SAMPLE_RATE / rate
        self.is_idle = abs(self.ratio - 1) <= 1e-6
        """Whether the rate is right already, so that samples pass unchanged."""
        self._stream = None
        if not self.is_idle:
            import soxr

            self._stream = soxr.ResampleStream(rate, SAMPLE_RATE, 2, "float32", "HQ")

    def drain(self) -> Samples:
        """Return the samples that the filter still holds, and reset it."""
        if self._stream is None:
            return NOTHING
        rest = self(NOTHING, last=True)
        self._stream.clear()
        return rest

    def __call__(self, samples: Samples, last: bool = False) -> Samples:
        if self._stream is None:
            return samples
        pairs = np.nan_to_num(samples.view(np.float32), posinf=0, neginf=0).reshape(-1, 2)
        resampled: Samples = self._stream.resample_chunk(pairs, last).reshape(-1).view(np.complex64)
        return resampled
