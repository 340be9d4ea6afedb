import json

import pytest
from support import KEY, connection

from ssicd.daemon.state import StateFile
from ssicd.errors import SsicdError
from ssicd.vc.connection import SavedState
from ssicd.vc.keys import fingerprint

VERSION_1 = '{"version": 1, "connections": {"1": {"epoch": 7, "peer_run": "%s", "peer_sequence": 9}}}' % (
    "ab" * 18
)


def test_version_1_opens_and_what_is_not_configured_stays(tmp_path):
    (tmp_path / "s").write_text(VERSION_1)
    state, other = StateFile(tmp_path / "s"), connection(0, vci=2, clock_ms=55)
    assert state.note([other])
    state.write()
    assert not state.note([other])
    assert StateFile(tmp_path / "s").recall({1: [KEY], 2: [KEY]}) == {
        1: SavedState(7, b"\xab" * 18, 9),
        2: SavedState(55, key=fingerprint(KEY), peer_epochs={}),
    }
    assert StateFile(tmp_path / "s").recall({1: []}) == {1: SavedState()}


def test_the_first_releases_epoch_is_bound_to_the_key_that_it_is_first_opened_with(tmp_path):
    peer_run = (1000).to_bytes(6, "big").hex() + "ab" * 12
    (tmp_path / "s").write_text(VERSION_1.replace("ab" * 18, peer_run))
    state, other_key = StateFile(tmp_path / "s"), bytes(32)
    state.note([connection(1, memory=state.recall({1: [KEY]})[1])])
    state.write()
    memory = StateFile(tmp_path / "s").recall({1: [KEY]})[1]
    for key, packet in ((KEY, None), (other_key, b"x")):
        assert connection(1, key, memory).receive(connection(0, key, clock_ms=999).send(b"x"), 0) == packet
    stored = json.loads((tmp_path / "s").read_text())
    assert stored["version"] == 1 and stored["connections"]["1"]["peer_run"] == peer_run  # for a downgrade


@pytest.mark.parametrize(
    "text", ["", "[]", "\0\0", VERSION_1[:60], VERSION_1.replace("7", "-7"), VERSION_1.replace("ab", "x", 1)]
)
def test_a_damaged_file_costs_a_warning(tmp_path, caplog, text):
    (tmp_path / "s").write_text(text)
    assert StateFile(tmp_path / "s").recall({1: [KEY]}) == {1: SavedState()} and "damaged" in caplog.text


def test_a_newer_file_is_not_overwritten(tmp_path):
    (tmp_path / "s").write_text('{"version": 2}')
    with pytest.raises(SsicdError, match="newer ssicd"):
        StateFile(tmp_path / "s")


def test_a_full_disk_costs_a_warning_and_keeps_the_old_file(tmp_path, caplog):
    (tmp_path / "s").write_text(VERSION_1)
    (tmp_path / "s.new").symlink_to("/dev/full")
    state = StateFile(tmp_path / "s")
    state.note([connection(0)])
    state.write()
    assert "No space left" in caplog.text and (tmp_path / "s").read_text() == VERSION_1
