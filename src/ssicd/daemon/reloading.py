"""Reads a node's configuration and keys, at its start and again at each reload."""

import gc
import logging
import threading
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ssicd.config.load import MAX_PROBLEMS, Keys, LastLoad, load
from ssicd.config.model import Config
from ssicd.daemon import machine
from ssicd.daemon.loop import Loop
from ssicd.errors import SsicdError

log = logging.getLogger(__name__)

_FIXED = ("control_socket", "state_dir", "metrics", "recovery")  # keys that a reload cannot change


def read(path: Path, last: LastLoad) -> tuple[Config, Keys]:
    """Read the configuration and its keys, and warn of what is doubtful in them."""
    file = load(path, last)
    keys = file.read_keys()
    for location, warning in (
        *islice(file.shared_keys(keys), 1),
        *islice(machine.refusals(file.config), MAX_PROBLEMS),
    ):
        log.warning("%s", file.document.describe(location, warning))
    return file.config, keys


class Reloads(NamedTuple):
    """How many reloads have begun and ended, and why the last was refused if it was."""

    begun: int = 0
    ended: int = 0
    refusal: str | None = None


class Reloader:
    """Does what is slow or can fail in a reload on a thread of its own, and then tells the control loop."""

    def __init__(
        self,
        path: Path,
        first: Config,
        last: LastLoad,
        loop: Loop,
        prepare: Callable[[Config], None],
        adopt: Callable[[Config, Keys], None],
    ) -> None:
        """`prepare` runs on that thread, and may refuse with an SsicdError. `adopt` runs on the `loop`."""
        self.outcome = Reloads()
        self._path = path
        self._first = first
        self._last = last
        self._loop = loop
        self._prepare = prepare
        self._adopt = adopt

    def begin(self) -> None:
        """Call this on the loop. All calls during a reload are served by one more reload after it."""
        is_idle = self.outcome.ended == self.outcome.begun
        self.outcome = self.outcome._replace(begun=self.outcome.begun + 1)
        if is_idle:
            self._start()

    def _start(self) -> None:
        threading.Thread(target=self._run, args=[self.outcome.begun], name="reload", daemon=True).start()

    def _run(self, number: int) -> None:
        refusal: str | None = "the reload has failed; see the daemon's log"
        gc.disable()  # or it would walk a large file's objects again and again, and stop all threads
        try:
            self._reload()
            refusal = None
        except SsicdError as error:
            refusal = str(error)
            for line in refusal.splitlines():
                log.error("%s", line)
            log.error("not reloaded; the old configuration stays in force")
        finally:
            gc.enable()
            self._loop.call_soon(partial(self._end, number, refusal))

    def _reload(self) -> None:
        config, keys = read(self._path, self._last)
        if config.tun.name != self._first.tun.name:
            raise SsicdError("`tun.name` can change only with a restart")
        self._prepare(config)
        fixed = {name: getattr(self._first, name) for name in _FIXED}
        for name, value in fixed.items():
            if getattr(config, name) != value:
                log.warning("the new `%s` takes effect at the next restart", name)
        self._loop.call_soon(partial(self._adopt, config.model_copy(update=fixed), keys))
        self._loop.call_soon(partial(log.info, "reloaded %s", self._path))

    def _end(self, number: int, refusal: str | None) -> None:
        self.outcome = self.outcome._replace(ended=number, refusal=refusal)
        if self.outcome.begun > number:
            self._start()
