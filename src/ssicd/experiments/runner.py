"""Monte Carlo experiments: what one is made of, and how it is spread over cores or a cluster."""

import multiprocessing
import os
import signal
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from ssicd.errors import SsicdError
from ssicd.experiments.views import Row, View

Tally: TypeAlias = Counter[Hashable]
"""Counts and sums from some trials. The tallies of a point's batches are added up."""

MAX_BATCHES = 2000
"""The most batches for one point. With more trials than those hold, the batches grow."""


@dataclass(frozen=True)
class Experiment:
    """The description of one experiment: what to try, how to measure it, and how to show the results."""

    about: str
    """What it measures, in a sentence or two. This heads its tables and its plot."""
    points: Sequence[Row]
    """The combinations of settings to try. Each is called a point."""
    trials: int
    """The number of trials at each point, unless the user says otherwise."""
    batch: int
    """The number of trials that a worker runs at a time."""
    measure: Callable[[Row, int, Generator], Tally]
    """Runs a number of trials at a point. It goes to other processes, so it must be picklable."""
    rows: Callable[[Row, Tally], list[Row]]
    """Turns the sum of a point's tallies into rows."""
    summary: Callable[[list[Row]], Row]
    """Turns all the rows into the headline figures, for --json."""
    plots: Sequence[View]
    tables: Sequence[View] = ()
    """The tables for the terminal. If there are none, it shows what the plots show."""


def run(
    experiment: Experiment, trials: int, seed: int, executor: Executor, on_progress: Callable[[float], None]
) -> list[Row]:
    """Run the trials at every point, and return the rows.

    The result depends only on the seed and the number of trials, not on how the work is shared out.
    """
    batch, futures = max(experiment.batch, -(-trials // MAX_BATCHES)), {}
    for index, point in enumerate(experiment.points):
        for first in range(0, trials, batch):
            rng = np.random.default_rng([seed, index, first])
            futures[executor.submit(experiment.measure, point, min(batch, trials - first), rng)] = index
    tallies: list[Tally] = [Counter() for _ in experiment.points]
    for done, future in enumerate(futures, 1):  # in a fixed order, as some tallies are floats
        tallies[futures[future]].update(future.result())
        on_progress(done / len(futures))
    measured = zip(experiment.points, tallies, strict=True)
    return [point | row for point, tally in measured for row in experiment.rows(point, tally)]


@contextmanager
def workers(cluster: str | None) -> Iterator[Executor]:
    """Yield an executor on all cores of this machine, or on the Dask cluster with this scheduler address."""
    if cluster is None:
        context = multiprocessing.get_context("forkserver")
        ignore_ctrl_c = signal.SIGINT, signal.SIG_IGN
        pool = ProcessPoolExecutor(len(os.sched_getaffinity(0)), context, signal.signal, ignore_ctrl_c)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
        return
    try:
        from distributed import Client
    except ImportError:
        raise SsicdError("--cluster needs Dask; install ssicd with its `cluster` extra") from None
    try:
        client = Client(cluster, timeout=10)
    except (OSError, ValueError) as error:
        raise SsicdError(f"cannot reach a Dask scheduler at {cluster}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
