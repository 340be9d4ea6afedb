"""Reads and writes files of samples, as SigMF or raw."""

import json
import logging
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ssicd.errors import SsicdError
from ssicd.wifi.phy.ofdm import SAMPLE_RATE
from ssicd.wifi.phy.receiver import MAX_CHUNK
from ssicd.wifi.phy.samples import CAPTURE_MAGIC, Chunk, Resampler, SampleFormat

log = logging.getLogger(__name__)

_MAX_META_BYTES = 256 << 20
_FORMAT_BY_SUFFIX = {
    ".ci16": "ci16",
    ".cs16": "ci16",
    ".sc16": "ci16",
    ".ci8": "ci8",
    ".cs8": "ci8",
    ".sc8": "ci8",
}


class Recording:
    """Reads a file of samples in chunks, in constant memory.

    A format or rate that is given overrides SigMF's. A raw file is cf32 at 20 MS/s unless its
    suffix says otherwise.
    """

    def __init__(self, path: Path, sample_format: str | None = None, rate: float | None = None) -> None:
        described: dict[str, object] = {}
        meta = _meta_of(path) if path.name else path
        if path.suffix == ".sigmf":
            raise SsicdError(f"{path} is a SigMF archive; unpack it with tar, and name its .sigmf-meta file")
        if path.suffix in (".sigmf-data", ".sigmf-meta") or (not path.exists() and meta.exists()):
            path = meta.with_suffix(".sigmf-data")
            if meta.exists() or not sample_format:
                described = _read_meta(meta)
                path = (
                    path.parent / Path(str(described.get("core:dataset", path.name)).replace("\0", "")).name
                )
        self.path = path
        self.files = [path, meta]
        by_suffix = _FORMAT_BY_SUFFIX.get(path.suffix.lower(), "cf32")
        stated_rate = described.get("core:sample_rate", SAMPLE_RATE)
        try:
            if not isinstance(stated_rate, int | float):
                raise SsicdError("its core:sample_rate is not a number")
            self._format = SampleFormat(sample_format or str(described.get("core:datatype", by_suffix)))
            self._resample = Resampler(stated_rate if rate is None else rate)
        except SsicdError as error:
            raise SsicdError(f"{path}: {error}") from None
        self._file = path.open("rb")
        about = os.fstat(self._file.fileno())
        self.size = about.st_size if stat.S_ISREG(about.st_mode) else None
        """The file's size in bytes, or None if it is not a regular file, as with a pipe."""
        self.position = 0
        """How many bytes have been read."""
        self._buffer = memoryview(bytearray(MAX_CHUNK * self._format.size))
        self._ended = False

    def read(self) -> Chunk:
        """Return the next samples, at 20 MS/s. Raises EOFError at the end."""
        while not self._ended:
            count = self._file.readinto(self._buffer)
            if not self.position and bytes(self._buffer[:4]) in CAPTURE_MAGIC:
                raise SsicdError(
                    f"{self.path} is a capture, which cannot be read from a pipe; save it to a file"
                )
            self.position += count
            self._ended = count < len(self._buffer)
            if spare := count % self._format.size:
                log.warning(
                    "%s ends %d bytes into a sample; is it cut short, or of another format?", self.path, spare
                )
            if len(samples := self._format.read(self._buffer[: count - spare], self._resample, self._ended)):
                return Chunk(samples)
        raise EOFError

    def close(self) -> None:
        self._file.close()


def _meta_of(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(".sigmf-data").removesuffix(".sigmf-meta") + ".sigmf-meta")


def _read_meta(path: Path) -> dict[str, object]:
    """Read the `global` object of a SigMF metadata file.

    It is read as plain JSON, because what other tools write often fails SigMF's schema.
    """
    with path.open("rb") as file:
        text = file.read(_MAX_META_BYTES)
    try:
        described = dict(json.loads(text)["global"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise SsicdError(f"{path} is not SigMF metadata: it must be JSON with a `global` object") from None
    if described.get("core:num_channels", 1) != 1:
        raise SsicdError(f"{path} has several channels; save the one to decode by itself")
    return described


@contextmanager
def new_recording(stem: Path, description: str) -> Iterator[BinaryIO]:
    """Create a SigMF recording of cf32 at 20 MS/s. Yields the data file, and writes the metadata after it."""
    from sigmf import SigMFFile

    with stem.with_name(f"{stem.name}.sigmf-data").open("wb") as data:
        yield data
    facts = {"core:datatype": "cf32_le", "core:sample_rate": SAMPLE_RATE, "core:description": description}
    meta = SigMFFile(global_info=facts | {"core:recorder": "ssicd"})
    meta.add_capture(0)
    meta.validate()
    _meta_of(stem.with_name(f"{stem.name}.sigmf-meta")).write_text(meta.dumps() + "\n")
