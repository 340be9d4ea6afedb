from numpy.random import Generator

from ssicd.channel.path import Channel
from ssicd.experiments.comparison import MODES, compare, rows_by_mode
from ssicd.experiments.runner import Experiment, Plot, Row, Tally
from ssicd.experiments.statistics import crossing, value_at

RATES = ("24", "mcs3-ldpc")
WHITE, MULTIPATH = "white noise", "multipath"
SNRS = {
    WHITE: [half / 2 for half in range(4, 20)],
    MULTIPATH: [4.0, 6.0, 8.0, 10.0, 11.0, 12.0, 13.0, 14.0, 16.0],
}
MULTIPATH_WEIGHT = 4
"""Its rates of interest are lower, so it gets so many packets a trial."""


def measure(point: Row, count: int, rng: Generator) -> Tally:
    fading = point["channel"] == MULTIPATH
    channel = Channel(point["snr_db"], delay_spread_ns=50 * fading)
    return compare(point["rate"], [channel] * 2, count * MULTIPATH_WEIGHT**fading, rng)


def summary(rows: list[Row]) -> Row:
    def curve(rate: str, channel: str, mode: str) -> list[tuple[float, float]]:
        return [
            (row["snr_db"], row["fr"])
            for row in rows
            if (row["rate"], row["channel"], row["mode"]) == (rate, channel, mode)
        ]

    result: Row = {}
    for rate in RATES:
        for mode in MODES:
            result[f"{rate}_{mode}_db_for_10_percent"] = crossing(curve(rate, WHITE, mode), 0.1)
        snr = result[f"{rate}_multipath_db_where_dup_fails_5_percent"] = crossing(
            curve(rate, MULTIPATH, "dup"), 0.05
        )
        for mode in ("ssic", "joint"):
            result[f"{rate}_multipath_{mode}_fails_there"] = snr and value_at(
                curve(rate, MULTIPATH, mode), snr
            )
    return result


EXPERIMENT = Experiment(
    "Failure rate against SNR for the four modes: two equal paths, white noise and 50 ns multipath.",
    [
        {"rate": rate, "channel": name, "snr_db": snr}
        for rate in RATES
        for name, snrs in SNRS.items()
        for snr in snrs
    ],
    trials=500,
    batch=100,
    measure=measure,
    rows=rows_by_mode,
    summary=summary,
    plot=Plot("snr_db", ("fr",), ("mode",), ("rate", "channel")),
)
