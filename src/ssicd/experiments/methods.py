"""What each step of recovery rescues and costs, for a robot's traffic from cards with real ones' habits."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

from ssicd.aggregate.aggregator import Aggregator
from ssicd.aggregate.combining.combiner import Step
from ssicd.aggregate.combining.steps import TOGETHER
from ssicd.aggregate.combining.transmission import Source
from ssicd.aggregate.searching.order import steps_for
from ssicd.aggregate.settings import Mode, Settings
from ssicd.channel import senders
from ssicd.channel.path import PathModel
from ssicd.channel.stream import CHUNK, Stream
from ssicd.experiments.link import SimulatedLink
from ssicd.experiments.runner import Experiment, Tally
from ssicd.experiments.statistics import proportion
from ssicd.experiments.views import Row, View
from ssicd.files.playback import position_of
from ssicd.wifi.phy.collision import Collision
from ssicd.wifi.phy.formats.ofdm import SAMPLE_RATE
from ssicd.wifi.phy.formats.rates import RATES
from ssicd.wifi.phy.history import History
from ssicd.wifi.phy.receiver import StreamReceiver

CHANNEL = PathModel(snr_db=26, delay_spread_ns=50)
ALL, DUP, ZIGZAG = "nothing", "all (dup)", "zigzag"
LEFT_OUT = (ALL, *(step.name for step in steps_for(Settings()) if step is not TOGETHER), ZIGZAG, DUP)
"""All other steps build on the joint decoding, so that cannot be left out."""

_PACKETS_A_SECOND = 400  # which a robot exceeds
_IP_AND_UDP = 28  # bytes
_AFTERWARDS = 0.06  # seconds of air after the last transmission


def _timed(step: Step, tally: Tally) -> Step:
    def run(combiner: Any) -> Iterator[float]:
        began = time.thread_time()
        for pause in step.run(combiner):
            tally["us", step.name] += round(1e6 * (time.thread_time() - began))
            yield pause
            began = time.thread_time()
        tally["us", step.name] += round(1e6 * (time.thread_time() - began))

    return step._replace(run=run)


def _node(link: SimulatedLink, radios: list[Source], left_out: str, tally: Tally) -> Aggregator:
    node = link.new_receiver(Settings(Mode.DUP if left_out == DUP else Mode.JOINT), radios)
    steps = node.recovery.steps
    steps[:] = [_timed(step, tally) if left_out == ALL else step for step in steps if step.name != left_out]
    return node


def measure(point: Row, count: int, rng: Generator) -> Tally:
    """All nodes hear the same samples, and each lacks one step."""
    link, tally = SimulatedLink([RATES["6"]] * 2, rng), Counter[Any]()
    datagrams = senders.robot(count / _PACKETS_A_SECOND + 0.01, rng)[:count]
    packets = [rng.bytes(one.size + _IP_AND_UDP) for one in datagrams]
    frames = [(one.time, link.sender.send(packet)) for one, packet in zip(datagrams, packets, strict=True)]
    streams, end = [Stream(CHANNEL, point["interferers"], rng) for _ in link.nics], 0
    for path, stream in enumerate(streams):
        for burst in senders.busy_card(frames, path, rng):
            end = max(end, stream.add(CHANNEL.distort(burst.samples, rng), round(burst.start * SAMPLE_RATE)))
    radios = [Source(nic, history=History()) for nic in link.nics]
    receivers = [StreamReceiver(collisions=True, history=radio.history) for radio in radios]
    nodes = {name: _node(link, radios, name, tally) for name in LEFT_OUT}
    delivered: dict[str, list[bytes]] = {name: [] for name in nodes}
    for position in range(CHUNK, end + round(_AFTERWARDS * SAMPLE_RATE), CHUNK):
        now = position / SAMPLE_RATE
        heard = [
            (event, radio)
            for stream, receiver, radio in zip(streams, receivers, radios, strict=True)
            for events in receiver.receive(stream.read().astype(np.float32).view(np.complex64).ravel())
            for event in events
        ]
        for name, node in nodes.items():
            for event, radio in heard:
                if not isinstance(event, Collision):
                    delivered[name] += node.take(event, radio, now, position_of(event) / SAMPLE_RATE)
                elif name not in (ZIGZAG, DUP):
                    node.recovery.separator.note(event, radio, position_of(event) / SAMPLE_RATE, now)
            delivered[name] += node.poll(now)
    for name, node in nodes.items():
        if not set(packets).issuperset(some := delivered[name] + node.finish(now)):
            raise AssertionError(f"a wrong packet was delivered without {name}")
        tally["lost", name] = len(packets) - len(some)
    tally["packets"] = len(packets)
    return tally


def rows(point: Row, tally: Tally) -> list[Row]:
    spent = {name: tally["us", name] / tally["packets"] for name in LEFT_OUT[1:-2]}
    return [
        {"left_out": name}
        | proportion("fr", tally["lost", name], tally["packets"])
        | {"rescued": tally["lost", name] - tally["lost", ALL], "cpu_us": spent.get(name)}
        for name in LEFT_OUT
    ]


EXPERIMENT = Experiment(
    "A robot's traffic on two paths at 26 dB, from cards that wait, stall, change rate and aggregate, among "
    "700 other signals a second. Each row leaves one step of recovery out. CPU times depend on the machine.",
    [{"interferers": 700}],
    trials=4000,
    batch=200,  # half a second, after which the interferers would repeat
    measure=measure,
    rows=rows,
    summary=lambda table: {f"fr_without_{row['left_out'].split()[0]}": row["fr"] for row in table},
    plots=[View("", "left_out", ("fr",), log_y=True)],
    tables=[View("", "left_out", ("fr", "rescued", "cpu_us"))],
)
