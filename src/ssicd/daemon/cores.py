"""Keeps busy radios off each other's cores.

Linux wakes a task on its last core unless another is idle, and one that runs recovery is not, however low
recovery's priority. Two radios can then share a core for seconds, and drop samples.
"""

import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path


def divide(cores: Collection[int], parts: int) -> list[set[int]]:
    """Deal the cores out to so many parts. Unless all get equally many, or several, all may use all."""
    if len(cores) < 2 * parts and len(cores) != parts:
        return [set(cores)] * parts
    return [set(sorted(cores)[part::parts]) for part in range(parts)]


def keep_to(cores: Collection[int]) -> None:
    """Confine all threads of this process, and so also those that they start later."""
    for thread in Path("/proc/self/task").iterdir():
        with suppress(OSError):  # the thread has ended, or the cores have been taken away
            os.sched_setaffinity(int(thread.name), cores)
