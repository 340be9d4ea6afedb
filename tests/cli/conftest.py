import pytest

from ssicd.config.key_file import write_key
from ssicd.testbed.nodes import Host


@pytest.fixture
def nodes(tmp_path):
    """The configuration files of two nodes."""
    a, b = (Host(name, None, tmp_path, paths=2) for name in "ab")
    write_key(tmp_path / "ab.key")
    for host, peer in ((a, b), (b, a)):
        host.connect(peer, "ab.key")
        host.write_config()
    return a.config_path, b.config_path
