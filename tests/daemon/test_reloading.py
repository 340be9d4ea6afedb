import queue
import threading
from pathlib import Path

import pytest

from ssicd.config.load import LastLoad
from ssicd.daemon import reloading
from ssicd.daemon.loop import Loop
from ssicd.errors import SsicdError


@pytest.mark.parametrize("first_error", [SsicdError("a bad file"), KeyError("a bug")])
def test_a_flood_of_signals_during_a_reload_makes_one_more_reload(monkeypatch, first_error):
    errors, bugs = queue.Queue(), queue.Queue()

    def read(path, last):
        raise errors.get(timeout=30)

    monkeypatch.setattr(reloading, "read", read)
    monkeypatch.setattr(threading, "excepthook", lambda about: bugs.put(about.exc_value))
    loop = Loop()
    reloader = reloading.Reloader(Path("node.yaml"), None, LastLoad(), loop, None, None)
    for _ in range(1000):
        reloader.begin()
    for error, ended in ((first_error, 1), (SsicdError("another"), 1000)):
        errors.put(error)
        while reloader.outcome.ended < ended:
            loop.run_once()
        assert reloader.outcome.ended == ended and reloader.outcome.refusal
    assert reloader.outcome == (1000, 1000, "another")
    assert isinstance(first_error, SsicdError) or bugs.get(timeout=30) is first_error
