"""Logging to a terminal or to systemd's journal, with one line for each event and a limit on repeats."""

import logging
import os
import sys
from collections import OrderedDict
from dataclasses import dataclass
from time import monotonic

from ssicd.errors import printable

BURST = 5
INTERVAL = 60.0
"""The same line appears at most BURST times in this many seconds."""
MAX_REMEMBERED = 1024

_SYSLOG_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}


@dataclass
class _Repeats:
    since: float
    count: int = 0


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._repeats: OrderedDict[str, _Repeats] = OrderedDict()

    def emit(self, record: logging.LogRecord) -> None:
        text, now = printable(record.getMessage()), monotonic()
        repeats = self._repeats.setdefault(text, _Repeats(now))
        if len(self._repeats) > MAX_REMEMBERED:
            self._repeats.popitem(last=False)
        if now - repeats.since > INTERVAL:
            text += f" ({repeats.count - BURST} more like it were not shown)" * (repeats.count > BURST)
            repeats.since, repeats.count = now, 0
        repeats.count += 1
        if repeats.count > BURST:
            return
        if "JOURNAL_STREAM" in os.environ and not sys.stderr.isatty():
            prefix = f"<{_SYSLOG_PRIORITY.get(record.levelno, 3)}>"
        else:
            prefix = "ssicd: " + f"{record.levelname.lower()}: " * (record.levelno > logging.INFO)
        print(prefix + text, file=sys.stderr, flush=True)


def start_logging() -> None:
    """Send ssicd's log to standard error."""
    logger = logging.getLogger("ssicd")
    logger.handlers = [_Handler()]
    logger.setLevel(logging.INFO)
