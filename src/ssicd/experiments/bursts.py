from numpy.random import Generator

from ssicd.channel.path import Channel
from ssicd.experiments.comparison import compare, rows_by_mode
from ssicd.experiments.runner import Experiment, Plot, Row, Tally


def measure(point: Row, count: int, rng: Generator) -> Tally:
    return compare(point["rate"], [Channel(30, burst_chance=0.042, burst_db=6)] * 2, count, rng)


EXPERIMENT = Experiment(
    "The SSIC paper's first experiment: 30 dB, and bursts of interference that spoil 4 % of a path's frames.",
    [{"rate": "24"}],
    trials=50_000,
    batch=500,
    measure=measure,
    rows=rows_by_mode,
    summary=lambda rows: {f"{row['mode']}_fr": row["fr"] for row in rows},
    plot=Plot("mode", ("plr", "per", "fr"), ("rate",)),
)
