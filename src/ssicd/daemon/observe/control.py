"""The control socket: whoever connects gets the status, as one line of JSON."""

import contextlib
import json
import socket
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ssicd.config.document import Document
from ssicd.config.model import Config, Tun
from ssicd.errors import SsicdError

TIMEOUT = 5.0
MAX_STATUS_BYTES = 64 << 20

_DEFAULT = "ssicd/"
_SIGNPOST = "ssicd:"  # an abstract socket that nobody can connect to, whose name gives a daemon's own path


def address_of(config: Config) -> str:
    return _address(config.control_socket, config.tun.name)


def _address(path: Path | None, tun_name: str) -> str:
    """The default is abstract, so it belongs to the network namespace like the TUN device."""
    return str(path or f"\0{_DEFAULT}{tun_name}")


def address_in(document: Document) -> str | None:
    """The address that a configuration gives, if that can be told despite any mistakes in it."""
    if isinstance(data := document.data, dict) and isinstance(tun := data.get("tun"), dict):
        path, name = data.get("control_socket") or "", tun.get("name") or Tun.model_fields["name"].default
        if isinstance(path, str) and isinstance(name, str):
            return _address(document.folder / path if path else None, name)
    return None


def running_daemons() -> list[str]:
    """The addresses of all daemons in this network namespace."""
    lines = Path("/proc/net/unix").read_text(errors="surrogateescape").splitlines()
    names = {name for line in lines for name in line.split(maxsplit=7)[7:]}
    abstract = [f"\0{name[1:]}" for name in names if name.startswith(f"@{_DEFAULT}")]
    return sorted(abstract + [name.partition(":")[2] for name in names if name.startswith(f"@{_SIGNPOST}")])


def shown(address: str) -> str:
    return address.replace("\0", "@")


def ask_status(address: str) -> dict[str, Any]:
    """Fetch the status of the daemon at this address. Raises SsicdError."""
    try:
        with socket.socket(socket.AF_UNIX) as link:
            link.settimeout(TIMEOUT)
            link.connect(address)
            return dict(json.loads(link.makefile("rb").readline(MAX_STATUS_BYTES)))
    except (FileNotFoundError, ConnectionRefusedError):
        raise SsicdError(f"no ssicd is listening on {shown(address)}; is it running?") from None
    except OSError as error:
        raise SsicdError(f"cannot ask {shown(address)}: {error.strerror or 'no answer'}") from None
    except (ValueError, TypeError):
        raise SsicdError(f"what listens on {shown(address)} is not ssicd") from None


class ControlServer(threading.Thread):
    """The thread that listens on the control socket and answers each client with the status."""

    def __init__(self, config: Config, status: Callable[[], dict[str, Any]]) -> None:
        """`status` is called on this thread."""
        super().__init__(name="control", daemon=True)
        self._status = status
        self._path = config.control_socket
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            if self._path:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                with socket.socket(socket.AF_UNIX) as probe:
                    if self._path.is_socket() and probe.connect_ex(str(self._path)):
                        self._path.unlink()  # left by a crash
            self._socket.bind(address_of(config))
            self._socket.listen()
        except OSError as error:
            cure = "is ssicd running already? Else set another `control_socket`"
            raise SsicdError(
                f"cannot listen on {shown(address_of(config))}: {error.strerror}; {cure}"
            ) from None
        self._signpost = socket.socket(socket.AF_UNIX)
        if self._path:
            with contextlib.suppress(OSError):  # the path is too long
                self._signpost.bind(f"\0{_SIGNPOST}{self._path}")

    def run(self) -> None:
        while True:
            with contextlib.suppress(OSError), self._socket.accept()[0] as link:
                link.settimeout(TIMEOUT / 5)
                link.sendall(json.dumps(self._status()).encode() + b"\n")

    def close(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)
