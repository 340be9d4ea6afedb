"""Says in the log when a connection is down, was never heard, or has lost its redundancy."""

import logging
from collections.abc import Sequence
from math import inf

from ssicd.daemon.paths.pair import Pair
from ssicd.vc.health import TIMEOUT

log = logging.getLogger(__name__)

PATIENCE = 2 * TIMEOUT
"""Seconds for which the peer may take to be heard at first."""


def connection_state(pairs: Sequence[Pair], now: float) -> str:
    """Like a path's: up, down or unheard."""
    states = {pair.state(now) for pair in pairs}
    return next(state for state in ("up", "down", "unheard") if state in states)


class StateLog:
    """Logs one line for each change."""

    def __init__(self, vci: int, now: float) -> None:
        self._vci = vci
        self._told: str | None = None
        self._began, self._first_heard = now, inf

    def review(self, pairs: Sequence[Pair], now: float) -> None:
        silent = [pair for pair in pairs if pair.state(now) != "up"]
        up, state = len(pairs) - len(silent), connection_state(pairs, now)
        if up:
            state, self._first_heard = (
                "whole" if up >= min(len(pairs), 2) else "thin",
                min(self._first_heard, now),
            )
        is_starting = now - self._first_heard < TIMEOUT if up else now - self._began < PATIENCE
        if state == self._told or (is_starting and state in ("thin", "unheard") and self._told != "whole"):
            return
        before, self._told = self._told, state
        paths = f"with {up} of {len(pairs)} paths"
        names = ", ".join(f"{pair.config} ({pair.nic.state})" for pair in silent)
        if state == "unheard":
            log.warning(
                "connection %d: the peer has never been heard, on %s. Unless the link is one-way, see that "
                "it runs, and try `ssicd check --listen`",
                self._vci,
                names,
            )
        elif state == "down":
            log.warning("connection %d is down; silent: %s", self._vci, names)
        elif before in ("down", "unheard"):
            log.warning("connection %d is up, %s%s", self._vci, paths, f"; silent: {names}" * bool(names))
        elif state == "thin":
            log.warning("connection %d: redundancy is lost, %s; silent: %s", self._vci, paths, names)
        elif before:
            log.warning("connection %d: redundancy is back, %s", self._vci, paths)
