"""Keeps busy radios off each other's cores.

Linux wakes a task on its last core unless another is idle, and one that runs recovery is not, however low
recovery's priority. Two radios can then share a core for seconds, and drop samples. Radios that can
keep up there are left to Linux, because recovery is then interrupted less.
"""

import os
from collections.abc import Collection
from contextlib import suppress
from math import inf
from pathlib import Path

from ssicd.sdr.backlog import PROMPT_SECONDS

BUSY_LOAD = 0.45
"""The share of a core from which two radios are too much for one."""
IDLE_LOAD = 0.1
"""Linux packs tasks that have been idle onto one core, so a radio under this load keeps to its share too."""
BUSY_SECONDS = 5.0
"""For how long a radio counts as busy after it has had such a load, or a backlog."""


def divide(cores: Collection[int], parts: int) -> list[set[int]]:
    """Deal the cores out to so many parts. Unless all get equally many, or several, all may use all."""
    if len(cores) < 2 * parts and len(cores) != parts:
        return [set(cores)] * parts
    return [set(sorted(cores)[part::parts]) for part in range(parts)]


class Confinement:
    """Keeps a radio's process to its own share of the cores, unless its load is moderate and it keeps up."""

    def __init__(self) -> None:
        self._all = self._current = os.sched_getaffinity(0)
        self.share: set[int] = self._all
        self._busy_until = -inf

    def review(self, load: float, backlog: float, now: float) -> None:
        """`load` is the share of a core that it takes, and `backlog` the seconds that samples have waited."""
        if load > BUSY_LOAD or backlog > PROMPT_SECONDS:
            self._busy_until = now + BUSY_SECONDS
        is_confined = now < self._busy_until or load < IDLE_LOAD
        if (cores := self.share if is_confined else self._all) != self._current:
            _keep_to(cores)
            self._current = cores


def _keep_to(cores: Collection[int]) -> None:
    """Confine all threads of this process, and so also those that they start later."""
    for thread in Path("/proc/self/task").iterdir():
        with suppress(OSError):  # the thread has ended, or the cores have been taken away
            os.sched_setaffinity(int(thread.name), cores)
