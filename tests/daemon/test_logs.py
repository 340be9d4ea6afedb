import logging

import pytest

from ssicd.daemon.observe import logs


@pytest.fixture
def log(monkeypatch):
    logger = logging.getLogger("ssicd")
    monkeypatch.setattr(logger, "handlers", [])
    monkeypatch.setattr(logger, "level", logger.level)
    monkeypatch.delenv("JOURNAL_STREAM", raising=False)
    logs.start_logging()
    return logger


def test_a_line_appears_five_times_a_minute_and_the_rest_are_counted(log, capsys, monkeypatch):
    for now in [0] * 12 + [61]:
        monkeypatch.setattr(logs, "monotonic", lambda now=now: now)
        log.warning("again")
    assert capsys.readouterr().err.splitlines() == ["ssicd: warning: again"] * 5 + [
        "ssicd: warning: again (7 more like it were not shown)"
    ]


def test_the_journal_gets_priorities_that_no_text_can_forge(log, capsys, monkeypatch):
    monkeypatch.setenv("JOURNAL_STREAM", "8:1")
    log.info("up"), log.warning("%s", "eth0\n<0>fire"), log.error("broken")
    assert [line[:5] for line in capsys.readouterr().err.splitlines()] == ["<6>up", "<4>et", "<3>br"]
