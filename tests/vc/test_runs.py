"""Runs that end while the process lives, restored memory, recordings of other runs, and changes of key."""

from types import SimpleNamespace

import pytest
from support import KEY, connection, converse

from ssicd.vc.clocks import ClockWatch
from ssicd.vc.connection import SavedState
from ssicd.vc.frame import MAX_EPOCH, Kind, read_stamp
from ssicd.vc.handshake import MAX_ANSWERS, RUN_SECONDS
from ssicd.vc.health import PathHealth
from ssicd.vc.keepalive import PathReport

CLOCK = 10**12


def tick(end, now, has_jumped=False, clock_ms=CLOCK):
    end.outbox += end.handshake.tick(now, clock_ms + round(1000 * now), has_jumped)


def linked(clock_ms=CLOCK):
    a, b = connection(0, clock_ms=clock_ms), connection(1, clock_ms=clock_ms)
    tick(a, 0, clock_ms=clock_ms), tick(b, 0, clock_ms=clock_ms)
    converse(a, b)
    assert a.handshake.welcomed and b.handshake.welcomed
    return a, b


def run_of(end):
    return end.session.state().own_run


def test_a_run_ends_with_age_and_no_frame_under_way_is_lost_or_doubled():
    a, b = linked()
    early, late = a.send(b"early"), a.send(b"late")
    assert b.receive(early, 1) == b"early"
    tick(a, RUN_SECONDS - 1)
    assert run_of(a) == read_stamp(early).run
    tick(a, RUN_SECONDS)
    new = a.send(b"new")
    assert read_stamp(new).run != read_stamp(early).run and not a.outbox
    assert [b.receive(frame, RUN_SECONDS) for frame in (new, early, late, late, new)] == [
        b"new",
        None,
        b"late",
        None,
        None,
    ]
    assert b.drops == {"duplicate": 3} and not b.outbox


def test_a_restarted_receiver_follows_runs_that_began_in_its_absence():
    a, b = linked()
    delivered = a.send(b"delivered")
    b.receive(delivered, 0)
    tick(a, RUN_SECONDS), tick(a, 2 * RUN_SECONDS)
    again = connection(1, memory=b.memory)
    assert [again.receive(frame, 0) for frame in (a.send(b"new"), delivered)] == [b"new", None]


@pytest.mark.parametrize("renewals", [0, 1, 5])
def test_restored_memory_begins_a_new_run_at_the_peers_first_keepalive(renewals):
    a, b = linked()
    snapshot = run_of(a), a.session.state().sequence
    for renewal in range(renewals + 1):
        tick(a, renewal * RUN_SECONDS)
        assert all(b.receive(a.send(b"after the snapshot"), 0) for _ in range(100))
    a.session.begin_run(*snapshot)
    a.handshake._run, a.handshake._clock_ms = snapshot[0], CLOCK
    assert b.receive(a.send(b"a nonce again"), 1) is None
    b.outbox.clear()
    a.receive(b.send_keepalive(PathHealth(), 1, PathReport()), 1)
    assert "restored" in a.warning and b.receive(a.send(b"fresh"), 1) == b"fresh"


def test_a_peer_that_stops_echoing_gets_one_new_run():
    """That is all that a peer of the first release, or one behind a changed NAT, shows of being ahead."""
    (a, b), near, far = linked(), PathHealth(), PathHealth()
    b.receive(a.send_keepalive(near, 1), 1)
    far.hear(b.keepalive, run_of(a), 0, 0, 1)
    a.receive(b.send_keepalive(far, 1), 1)
    runs = []
    for now in range(2, 30):
        tick(a, now)
        runs.append(run_of(a))
    assert len(set(runs[:5])) == len(set(runs[5:])) == 1 and runs[0] != runs[-1]


def test_a_jump_of_either_clock_ends_the_run():
    watch, readings = ClockWatch(), [(0, 0), (0.25, 251), (0.5, 60_500), (0.75, 60_750), (1, 1000), (9, 9000)]
    assert [watch.have_jumped(*one) for one in readings] == [False, False, True, False, True, True]
    a, b = linked()
    before = run_of(a)
    tick(a, 1, has_jumped=True)
    assert run_of(a) != before and b.receive(a.send(b"x"), 1) == b"x"


def test_a_recording_with_a_higher_epoch_is_not_delivered_after_the_welcome():
    old_a, old_b = linked()
    old_b.outbox.append(old_b.send(b"", Kind.HELLO))
    old_a.receive(old_b.outbox[0], 1)
    recording = [old_a.send(b"again"), old_a.send(b"", Kind.HELLO), *old_a.outbox]
    a, b = linked(clock_ms=5)
    for now in range(1, 30):
        assert not any(b.receive(frame, now) for frame in recording)
        b.outbox.clear()  # the peer is out of reach
    assert set(b.drops) == {"unproven_run"} and b.receive(a.send(b"live"), 30) == b"live"


def test_a_restarted_peer_proves_itself_in_one_exchange():
    a, b = linked()
    again = connection(0, memory=a.memory)
    assert b.receive(again.send(b"too soon"), 1) is None
    converse(b, again, 1)
    assert b.receive(again.send(b"proven"), 1) == b"proven"


@pytest.mark.parametrize("has_state", [False, True])
def test_a_link_that_has_lost_its_way_back_follows_a_new_run_only_with_stored_state(has_state):
    a, b = linked()
    if has_state:
        b = connection(1, memory=b.memory)
        tick(b, 0)
        converse(b, a)
        assert b.handshake.welcomed
    again = connection(0, memory=a.memory, clock_ms=CLOCK + 9000)
    tick(b, 10)
    assert [b.receive(again.send(b"x"), 10) for _ in range(2)] == [None, b"x" if has_state else None]


def test_refusals_to_many_addresses_are_limited():
    old, b = connection(0), connection(1)
    b.receive(connection(0, clock_ms=99).send(b"x"), 0)
    control = b._delivery.receive(old.send(b"x"), 1).control
    assert sum(len(b.handshake.react(control, 1, address).answers) for address in range(100)) == MAX_ANSWERS


def test_clones_are_named_at_both_ends():
    first, b = linked()
    second, warnings = connection(0, memory=first.memory), set()
    for now in range(1, 9):
        clone = (first, second)[now % 2]
        clone.outbox.append(clone.send(b"", Kind.HELLO))
        while clone.outbox or b.outbox:
            for sender, receiver in ((clone, b), (b, clone)):
                if sender.outbox:
                    receiver.receive(sender.outbox.pop(0), now)
                    warnings.add((receiver is b, "clone" in (receiver.warning or "")))
        assert b.receive(clone.send(b"its turn"), now) == b"its turn"
    assert {(True, True), (False, True)} <= warnings


@pytest.mark.parametrize("restart", [False, True])
def test_a_new_key_undoes_the_epochs_that_the_old_one_vouched_for(restart):
    b, new = connection(1), bytes(32)
    thief = connection(0, memory=SavedState(MAX_EPOCH))
    b.receive(thief.send(b"x"), 0)
    b.receive(thief.send(run_of(b) + (MAX_EPOCH - 1).to_bytes(6, "big"), Kind.REFUSAL), 0)
    assert b.memory.epoch == MAX_EPOCH and b.receive(connection(0, KEY, clock_ms=CLOCK).send(b"x"), 0) is None
    if restart:
        b = connection(1, new, b.memory, CLOCK)
    else:
        b.set_keys([new, KEY])
    assert b.receive(connection(0, new, clock_ms=CLOCK).send(b"x"), 1) == b"x" and b.memory.epoch <= CLOCK


def test_a_peers_report_of_a_forced_epoch_does_not_force_it_again_under_a_new_key():
    a, b, new = connection(0, memory=SavedState(MAX_EPOCH - 5)), connection(1), bytes(32)
    b.receive(a.send(b"x"), 0)
    a.set_keys([new]), b.set_keys([new])
    a.receive(b.send_keepalive(PathHealth(), 1, PathReport()), 1)
    assert a.memory.epoch <= CLOCK and b.receive(a.send(b"y"), 1) == b"y"


def test_an_old_run_under_a_key_that_has_no_epoch_yet_gets_a_refusal():
    a, b = connection(0), connection(1)
    control = SimpleNamespace(kind=Kind.HELLO, run=run_of(a), payload=b"", is_of_old_run=True, next_epoch=0)
    before = a.memory.epoch
    a.receive(*b.handshake.react(control, 0).answers, 0)
    assert a.memory.epoch > before
