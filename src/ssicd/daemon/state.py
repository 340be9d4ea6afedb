"""What a node remembers across restarts, in a JSON file. See docs/frame.md."""

import json
import logging
import os
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path

from ssicd.errors import SsicdError
from ssicd.vc.connection import Connection, SavedState
from ssicd.vc.frame import KEEPALIVES, MAX_EPOCH, RUN_BYTES

log = logging.getLogger(__name__)

VERSION = 1
MAX_BYTES = 16 << 20


def _name(vci: int, keyed: bool) -> str:
    """A connection's name in the file.

    An insecure connection has a different one, because its state could be forged and must never bind a
    connection with a key.
    """
    return str(vci) if keyed else f"{vci}-insecure"


def _memory(entry: Mapping[str, object]) -> SavedState:
    """Parse one connection's entry in the file. Raises ValueError if it is not valid."""
    epoch, run, sequence = entry["epoch"], entry["peer_run"], entry["peer_sequence"]
    if not (isinstance(epoch, int) and isinstance(run, str) and isinstance(sequence, int)):
        raise ValueError
    if not (0 <= epoch <= MAX_EPOCH and len(run) in (0, 2 * RUN_BYTES) and -1 <= sequence < KEEPALIVES):
        raise ValueError
    key, epochs = entry.get("key", ""), entry.get("peer_epochs")  # the first release wrote neither
    if not (isinstance(key, str) and (epochs is None or isinstance(epochs, dict))):
        raise ValueError
    if not all(isinstance(one, int) and 0 <= one <= MAX_EPOCH for one in (epochs or {}).values()):
        raise ValueError
    return SavedState(epoch, bytes.fromhex(run), sequence, key, epochs)


class StateFile:
    """Stores each connection's epoch and replay state.

    A full disk or a damaged file causes a warning, and never stops the link.
    """

    def __init__(self, path: Path | None) -> None:
        """With no `path`, the state is kept only in memory."""
        self._path = path
        self._memories: dict[str, SavedState] = {}
        self._written: dict[str, SavedState] | None = None
        self._writing = threading.Lock()
        if path is None:
            return
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            log.warning("cannot create %s: %s", path.parent, error.strerror)
        try:
            self._memories = self._read(path)
        except FileNotFoundError:
            pass
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            log.warning("%s is unreadable or damaged; starting without the state of earlier runs", path)

    def _read(self, path: Path) -> dict[str, SavedState]:
        with path.open("rb") as file:
            stored = json.loads(file.read(MAX_BYTES))
        if stored["version"] > VERSION:
            raise SsicdError(f"{path} was written by a newer ssicd; upgrade, or remove the file")
        return {name: _memory(entry) for name, entry in stored["connections"].items()}

    def recall(self, keys: Mapping[int, list[bytes]]) -> dict[int, SavedState]:
        """The saved state of each connection, by VCI. `keys` shows which connections have a key."""
        return {vci: self._memories.get(_name(vci, bool(own)), SavedState()) for vci, own in keys.items()}

    def note(self, connections: Iterable[Connection]) -> bool:
        """Take the connections' present state, and return whether the file needs to be written.

        Connections that are gone stay remembered.
        """
        self._memories = self._memories | {_name(one.vci, one.keyed): one.memory for one in connections}
        return self._path is not None and self._memories != self._written

    def write(self) -> None:
        """Replace the file atomically with the state that was last noted. This waits for the disk."""
        assert self._path
        with self._writing:
            memories = self._memories
            entries = {
                name: one._asdict() | {"peer_run": one.peer_run.hex()} for name, one in memories.items()
            }
            draft = self._path.with_name(f"{self._path.name}.new")
            try:
                with draft.open("w") as file:
                    file.write(json.dumps({"version": VERSION, "connections": entries}))
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(self._path)
                folder = os.open(self._path.parent, os.O_RDONLY)
                try:
                    os.fsync(folder)
                finally:
                    os.close(folder)
            except OSError as error:
                log.warning(
                    "cannot save %s: %s; replays may pass after a restart", self._path, error.strerror
                )
            else:
                self._written = memories

    def write_in_background(self) -> None:
        if not self._writing.locked():
            threading.Thread(target=self.write, name="state", daemon=True).start()
