import heapq
from collections import Counter
from collections.abc import Callable, Iterator
from math import inf
from pathlib import Path

import click

from ssicd.aggregate.aggregator import Aggregator
from ssicd.aggregate.combiner import Mode
from ssicd.cli.options import (
    FILE,
    config_option,
    format_option,
    listing,
    progress,
    refuse_to_overwrite,
    sample_rate_option,
)
from ssicd.config.load import load
from ssicd.config.rules import suggest
from ssicd.daemon import wiring
from ssicd.errors import SsicdError
from ssicd.links.capture import RAW_IP, new_capture
from ssicd.links.playback import Playback, open_playback, position_of, share_one_clock
from ssicd.wifi.collisions import Collision
from ssicd.wifi.frames import Frame
from ssicd.wifi.ofdm import SAMPLE_RATE
from ssicd.wifi.receiver import Receiver
from ssicd.wifi.zigzag.resolver import Resolver


def _timeline(
    nic: str, playback: Playback, on_batch: Callable[[], None]
) -> Iterator[tuple[float, str, Frame | Collision]]:
    for events in playback.batches():
        on_batch()
        yield from ((position_of(event) / SAMPLE_RATE, nic, event) for event in events)


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="NIC=FILE...")
@config_option
@format_option
@sample_rate_option
@click.option(
    "--combine",
    type=click.Choice([mode.value for mode in Mode], case_sensitive=False),
    help="How to treat damaged copies.  [default: as configured]",
)
@click.option("-o", "--output", type=FILE, required=True, help="The pcap for the delivered IP packets.")
def replay(
    inputs: tuple[str, ...],
    config_path: Path,
    sample_format: str | None,
    sample_rate: float | None,
    combine: str | None,
    output: Path,
) -> None:
    """Receive recordings or radiotap captures as the configured node would have."""
    file = load(config_path)
    config, playbacks = file.config, []
    settings = wiring.recovery_settings(config, combine)
    for given in inputs:
        nic, _, path = given.partition("=")
        if not path:
            raise SsicdError(f"{given}: say which NIC heard it, like {next(iter(config.nics))}={given}")
        if nic not in config.nics:
            raise SsicdError(f"{nic} is not a NIC of {config_path}; {suggest(nic, config.nics)}")
        receiver = Receiver(settings.mode is Mode.JOINT, collisions=config.recovery.collisions)
        playbacks.append((nic, open_playback(Path(path), sample_format, sample_rate, receiver)))
    keys = [path for connection in config.connections for path in connection.key_file]
    refuse_to_overwrite(output, config_path, *keys, *(path for _, one in playbacks for path in one.files))
    file.offline_macs([nic for nic, _ in playbacks])
    share_one_clock([playback for _, playback in playbacks])
    addresses = {name: nic.mac for name, nic in config.nics.items() if nic.mac}
    connections = wiring.make_connections(config, file.read_keys(with_radios=False), {})
    aggregator = Aggregator(connections.values(), addresses, settings)
    aggregator.delivery.sources = wiring.make_routes(config, connections)

    resolver, size = Resolver(), sum(playback.size or 0 for _, playback in playbacks)
    with new_capture(output, RAW_IP) as capture, progress("replay", size or None) as show_done:

        def on_batch() -> None:
            show_done(sum(playback.position for _, playback in playbacks))

        timelines, now = [_timeline(nic, playback, on_batch) for nic, playback in playbacks], 0.0
        for now, nic, event in heapq.merge(*timelines, key=lambda event: event[0]):
            for heard_by, frame in (
                resolver.resolve(event, nic, now) if isinstance(event, Collision) else [(nic, event)]
            ):
                for packet in aggregator.receive(frame, heard_by, now):
                    capture.write(now, packet)
        for packet in aggregator.finish(now):
            capture.write(now, packet)

    delivered = sum((connection.delivered for connection in connections.values()), Counter[str]())
    drops = sum((connection.drops for connection in connections.values()), aggregator.delivery.drops)
    lines = [f"{nic}: {listing(playback.counts)}" for nic, playback in playbacks]
    lines += [
        f"packets delivered: {delivered.total()} ({listing(delivered)})",
        f"frames dropped: {listing(drops)}",
        f"damaged copies dropped: {listing(aggregator.combiner.drops)}",
    ]
    resolver.expire(inf)
    lines += [f"collisions: {listing(resolver.counts)}"] * bool(resolver.counts["collisions"])
    click.echo("\n".join(lines), err=True)
