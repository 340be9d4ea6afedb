"""The control socket: whoever connects gets the status, as one line of JSON."""

import contextlib
import json
import socket
import threading
from collections.abc import Callable
from typing import Any

from ssicd.config.model import Config
from ssicd.errors import SsicdError

TIMEOUT = 5.0
MAX_STATUS_BYTES = 64 << 20


def _address(config: Config) -> str:
    """The socket's address. The default is abstract, so it belongs to the network namespace like the TUN."""
    return str(config.control_socket or f"\0ssicd/{config.tun.name}")


def _shown(config: Config) -> str:
    return _address(config).replace("\0", "@")


def ask_status(config: Config) -> dict[str, Any]:
    """Fetch the status of the daemon that runs with this configuration. Raises SsicdError."""
    try:
        with socket.socket(socket.AF_UNIX) as link:
            link.settimeout(TIMEOUT)
            link.connect(_address(config))
            return dict(json.loads(link.makefile("rb").readline(MAX_STATUS_BYTES)))
    except (FileNotFoundError, ConnectionRefusedError):
        raise SsicdError(f"no ssicd is listening on {_shown(config)}; is it running?") from None
    except OSError as error:
        raise SsicdError(f"cannot ask {_shown(config)}: {error.strerror or 'no answer'}") from None
    except (ValueError, TypeError):
        raise SsicdError(f"what listens on {_shown(config)} is not ssicd") from None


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
            self._socket.bind(_address(config))
            self._socket.listen()
        except OSError as error:
            cure = "is ssicd running already? Else set another `control_socket`"
            raise SsicdError(f"cannot listen on {_shown(config)}: {error.strerror}; {cure}") from None

    def run(self) -> None:
        while True:
            with contextlib.suppress(OSError), self._socket.accept()[0] as link:
                link.settimeout(TIMEOUT / 5)
                link.sendall(json.dumps(self._status()).encode() + b"\n")

    def close(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)
