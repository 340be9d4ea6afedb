"""`ssicd demo`: compares the modes of recovery on two real daemons with emulated air between them."""

import shlex
import signal
import sys
import time
from functools import cache

import click
import numpy as np

from ssicd.aggregate.settings import Mode
from ssicd.channel.card import Card, mac_of
from ssicd.channel.path import PathModel
from ssicd.errors import SsicdError
from ssicd.testbed import traffic
from ssicd.testbed.nodes import SSICD, Testbed
from ssicd.wifi.phy.formats.rates import RATES

CHANNEL = PathModel(snr_db=15, delay_spread_ns=50, interferer_chance=0.3)
PACKETS = 400
BURST = 3
MOST_A_SECOND = 100
AIR_SHARE = 0.1
"""The share of a core that modulating the packets may take. Reports, radios and recovery need far more."""
DEADLINE_MS = 200
TCP_BYTES = 200_000

_TITLES = {
    Mode.DUP: "two paths, first good copy (dup)",
    Mode.SSIC: "two paths, soft combining (ssic)",
    Mode.JOINT: "two paths, joint decoding (joint)",
}


@cache
def _packets_a_second() -> float:
    """What the emulated air can carry on two paths on this machine, without falling behind."""
    rng, seconds = np.random.default_rng(0), []
    card = Card(mac_of(0, 0), RATES["mcs2"], rng)
    for _ in range(20):
        began = time.perf_counter()
        CHANNEL.carry(card.send(mac_of(1, 0), bytes(traffic.DATAGRAM_BYTES)), rng)
        seconds.append(time.perf_counter() - began)
    return min(AIR_SHARE / (2 * float(np.median(seconds))), MOST_A_SECOND)


def _measure(bed: Testbed, title: str, mode: Mode, paths: int, seed: int, repair: bool = False) -> None:
    """Restart the air and the daemons, and count what a UDP program on node b receives."""
    bed.open_air([CHANNEL, CHANNEL], "mcs3", seed, habits=True)
    for host, peer in (bed.hosts, bed.hosts[::-1]):
        host.connect(peer, "ab.key")
        del host.config["connections"][0]["pairs"][paths:]
        host.config["connections"][0]["repair"] = {"deadline_ms": DEADLINE_MS} if repair else None
        host.config["recovery"] = {"mode": mode.value, "cpu_percent": 100, "collisions": False}
    bed.start()
    result, delays = traffic.timed_udp(bed.a, bed.b, PACKETS, _packets_a_second(), BURST)
    if result.wrong or result.repeated:
        raise SsicdError(f"{result.wrong} datagrams came wrong and {result.repeated} twice")
    rescued = sum(bed.b.status()["connections"][0]["saved_by_recovery"].values())
    median, late = 1000 * np.percentile(delays or [np.nan], [50, 99])
    lost = 1 - result.delivered / result.sent
    click.echo(f"{title:36}{result.delivered:10}{lost:9.1%}{rescued:10}{median:7.0f} ms{late:7.0f} ms")


def _invite(bed: Testbed) -> None:
    """Print commands to try on the running network, and wait for a signal."""
    on_a, on_b = (shlex.join(host.namespace.enter) for host in bed.hosts)
    click.echo(
        "\nThe network stays up until Ctrl-C. Try, in another terminal:\n\n"
        f"  {on_a} ping {bed.b.address}\n"
        f"  {on_b} iperf3 -s -1 &\n"
        f"  {on_a} iperf3 -c {bed.b.address}\n"
        f"  {shlex.join([*SSICD, 'status', '-c', str(bed.b.config_path)])}"
    )
    signal.pause()


@click.command()
@click.option("--keep", is_flag=True, help="Leave the network up afterwards, for your own ping or iperf3.")
@click.option(
    "--seed",
    type=click.IntRange(0, 1 << 32),
    default=1,
    help="The random seed for the noise, fading and interference.",
)
def demo(keep: bool, seed: int) -> None:
    """Run two live nodes over emulated air. Needs no hardware."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(1))
    snr_db, hit = CHANNEL.snr_db, CHANNEL.interferer_chance
    with Testbed() as bed:
        click.echo(
            f"Two daemons and two emulated 802.11n paths: {snr_db:g} dB mean SNR, fading, and Wi-Fi\n"
            f"or Bluetooth on top of {hit:.0%} of transmissions. The cards wait, stall,\n"
            "change rate and aggregate. "
            f"Each line is {PACKETS} UDP datagrams.\n\n"
            f"{'':36}{'delivered':>10}{'lost':>9}{'rescued':>10}{'median':>10}{'99 %':>10}"
        )
        _measure(bed, "one path", Mode.DUP, 1, seed)
        for mode, title in _TITLES.items():
            _measure(bed, title, mode, 2, seed)
        _measure(bed, "two paths, joint and retransmission", Mode.JOINT, 2, seed, repair=True)
        click.echo(
            "\nRescued: delivered although no copy had passed its FCS. The last two columns are delays.\n"
            "Each line draws its own fading and interference, so losses differ by some packets by chance."
        )
        began = time.monotonic()
        if not traffic.tcp(bed.a, bed.b, TCP_BYTES):
            raise SsicdError("the TCP transfer came wrong")
        click.echo(f"TCP: {TCP_BYTES // 1000} kB arrived intact in {time.monotonic() - began:.1f} s.")
        if keep:
            _invite(bed)
