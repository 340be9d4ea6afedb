import pytest
from support import ssicd

from ssicd.config.load import load

CARDS = "wlan0,02:00:00:00:0a:01,wlan7,02-00-00-00-0B-01"


def test_the_two_configurations_match(tmp_path):
    ssicd(
        "init",
        "-o",
        tmp_path / "n",
        "--path",
        CARDS,
        "--path",
        "wwan0,eth0,192.0.2.7:4755",
        "--subnet",
        "fd00::/64",
    )
    a, b = (load(tmp_path / "n" / node / "ssic0.yaml") for node in "ab")
    assert a.read_keys() == b.read_keys() != {1: []}
    assert a.config.connections[0].peer == [b.config.tun.addresses[0].ip]
    assert [str(pair) for pair in b.config.connections[0].pairs] == [
        "wlan7 to 02:00:00:00:0a:01",
        "eth0 on UDP port 4755",
    ]
    assert "no such interface" in ssicd("check", "-c", tmp_path / "n/b/ssic0.yaml").stderr
    (tmp_path / "n/b/keys/vci1.key").chmod(0o644)
    assert "chmod 600" in ssicd("check", "-c", tmp_path / "n/b/ssic0.yaml").stderr


def test_it_asks_when_no_path_is_given(tmp_path):
    ssicd("init", "-o", tmp_path / "n", input="1\n\n02:00:00:00:0a:01\n\n02:00:00:00:0b:01\n")
    assert list(load(tmp_path / "n/a/ssic0.yaml").config.nics) == ["wlan0"]


@pytest.mark.parametrize(("path", "advice"), [("wlan0", "is no path"), (CARDS[:-3], "not a MAC address")])
def test_a_mistake_leaves_nothing_behind(tmp_path, path, advice):
    assert advice in ssicd("init", "-o", tmp_path / "n", "--path", path, status=1).stderr
    assert not list(tmp_path.iterdir())
