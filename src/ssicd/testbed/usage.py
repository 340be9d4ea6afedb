"""The CPU time and memory that a daemon uses, together with the helper processes that it has started."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path


def cpu_seconds(pids: Iterable[int]) -> float:
    """The user and system time that these processes and their children have used so far."""
    ticks = sum(int(fields[11]) + int(fields[12]) for _, fields in _families(pids))
    return ticks / os.sysconf("SC_CLK_TCK")


def memory_mb(pids: Iterable[int]) -> float:
    """The resident memory of these processes and their children in MB, with shared pages counted once."""
    reports = ((folder / "smaps_rollup").read_text().split() for folder, _ in _families(pids))
    return sum(int(words[words.index("Pss:") + 1]) for words in reports) * 1024 / 1e6


def _families(pids: Iterable[int]) -> Iterator[tuple[Path, list[str]]]:
    """These processes and their children, each with the fields of its `stat` that follow its name."""
    wanted = set(map(str, pids))
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has just ended
            fields = (folder / "stat").read_text(errors="replace").rpartition(")")[2].split()
            if folder.name in wanted or fields[1] in wanted:
                yield folder, fields
