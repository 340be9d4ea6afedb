from functools import partial

from ssicd.daemon.loop import Loop, NewestCalls


def test_calls_that_come_faster_than_the_loop_runs_do_not_pile_up():
    loop, made = Loop(), []
    calls = NewestCalls(loop)
    for number in range(1000):
        calls.put(number % 2, partial(made.append, number))
    loop.run_once()
    calls.put(0, partial(made.append, "later"))
    loop.run_once()
    assert made == [998, 999, "later"]
