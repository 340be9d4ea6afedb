import pytest

from ssicd.daemon import cores as module
from ssicd.daemon.cores import BUSY_SECONDS, Confinement, divide


@pytest.mark.parametrize(
    ("cores", "parts", "shares"),
    [
        ({0, 1}, 2, [{0}, {1}]),
        ({2, 3, 5, 7, 9}, 2, [{2, 5, 9}, {3, 7}]),
        ({0, 1}, 1, [{0, 1}]),
        ({0, 1}, 3, [{0, 1}] * 3),
        ({0, 1, 2}, 2, [{0, 1, 2}] * 2),
        ({0, 1}, 0, []),
    ],
)
def test_radios_get_cores_of_their_own_where_that_is_fair(cores, parts, shares):
    assert divide(cores, parts) == shares


@pytest.mark.parametrize(("load", "backlog"), [(0.6, 0.001), (0.3, 0.02)])
def test_a_radio_keeps_to_its_share_only_while_it_is_starting_or_busy(monkeypatch, load, backlog):
    masks = {}
    monkeypatch.setattr(module.os, "sched_getaffinity", lambda _: {0, 1})
    monkeypatch.setattr(module.os, "sched_setaffinity", masks.__setitem__)
    confinement = Confinement()
    confinement.share = {1}

    def threads_masks_after(*reading):
        masks.clear()
        confinement.review(*reading)
        return set(map(frozenset, masks.values()))

    assert threads_masks_after(0.01, 0, -1) == {frozenset({1})}
    assert threads_masks_after(0.3, 0.001, 0) == {frozenset({0, 1})}
    assert threads_masks_after(load, backlog, 1) == {frozenset({1})}
    assert threads_masks_after(0.3, 0.001, BUSY_SECONDS) == set()
    assert threads_masks_after(0.3, 0.001, BUSY_SECONDS + 2) == {frozenset({0, 1})}
