"""Commands, waits and network namespaces, inside the virtual machine."""

import ctypes
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

PATIENCE = 300
"""Seconds for anything at all: the processor is emulated, and may be shared."""


class CheckError(Exception):
    pass


def expect(condition: object, complaint: str) -> None:
    if not condition:
        raise CheckError(complaint)


def shell(command: str) -> str:
    done = subprocess.run(["sh", "-ec", command], capture_output=True, text=True, timeout=PATIENCE)
    expect(done.returncode == 0, f"`{command}` gave {done.returncode}: {done.stdout}{done.stderr}")
    return done.stdout.strip()


def succeeds(command: str) -> bool:
    return subprocess.run(command, shell=True, capture_output=True, timeout=PATIENCE).returncode == 0


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        expect(time.monotonic() < deadline, f"gave up waiting for {what}")
        time.sleep(1)


def _enter(descriptor: int) -> None:
    expect(ctypes.CDLL(None).setns(descriptor, 0) == 0, "cannot change the network namespace")


@contextmanager
def namespace(name: str) -> Iterator[None]:
    """Sockets and processes that are made within stay in it."""
    with Path("/proc/thread-self/ns/net").open() as home, Path("/run/netns", name).open() as other:
        _enter(other.fileno())
        try:
            yield
        finally:
            _enter(home.fileno())
