from ssicd.config import model
from ssicd.daemon.loop import Loop
from ssicd.daemon.nics import Nic, NicWatcher


def test_a_closed_watcher_looks_at_no_nic_again():
    """Otherwise it would report the cards that it has just put back as faulty."""
    changed = []
    watcher = NicWatcher(Loop(), changed.append)
    first, second = Nic("absent0", model.Nic()), Nic("absent1", model.Nic())
    watcher.follow([first])
    watcher.open_now()
    assert changed == [first]

    watcher.close()
    watcher.follow([first, second])
    watcher.open_now()
    assert changed == [first]
