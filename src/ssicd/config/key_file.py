"""Reads and writes the files that hold secret keys."""

import os
from pathlib import Path

from ssicd.config.document import read_text
from ssicd.errors import SsicdError
from ssicd.vc.keys import new_key_text, parse_key


def _read(path: Path) -> str:
    """Read a key file, or systemd's copy of it.

    Under systemd only root may read the file itself. The unit hands over copies: as credentials at the start,
    and in the runtime directory on a reload.
    """
    try:
        return read_text(path)
    except PermissionError:
        runtime, credentials = os.environ.get("RUNTIME_DIRECTORY"), os.environ.get("CREDENTIALS_DIRECTORY")
        if runtime and Path(runtime, "keys").is_dir():
            return read_text(Path(runtime, "keys", path.name))
        if credentials:
            return read_text(Path(credentials, f"keys_{path.name}"))
        raise


def read_key(path: Path) -> bytes:
    try:
        return parse_key(_read(path))
    except FileNotFoundError:
        raise SsicdError(
            f"{path} does not exist; copy it from the peer, or make it with `ssicd keygen`"
        ) from None
    except OSError as error:
        raise SsicdError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise SsicdError(f"cannot use {path}: {error}") from None


def write_key(path: Path) -> None:
    """Write a new random key to a file that only its owner can read. It never overwrites a file."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise SsicdError(
            f"{path} exists, and a key is never overwritten; remove it or choose another"
        ) from None
    with os.fdopen(descriptor, "w") as file:
        file.write(new_key_text())
