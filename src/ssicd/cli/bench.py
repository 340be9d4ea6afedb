import click

from ssicd import native
from ssicd.sim.speed import LOADS, measure
from ssicd.wifi.ofdm import SAMPLE_RATE

SECONDS_A_LOAD = 1.5


@click.command()
def bench() -> None:
    """Measure whether this machine's receiver keeps up with a radio."""
    needed = SAMPLE_RATE / 1e6
    click.echo(
        f"Million samples a CPU-second, with the {native.INSTRUCTION_SET} kernels. "
        f"A radio delivers {needed:g}.\n\n"
        f"{'channel':13}{'rate':11}{'SNR':>8}{'damaged':>9}{'speed':>8}"
    )
    slow = []
    for load in LOADS:
        speed, counts = measure(load, SECONDS_A_LOAD)
        damaged = counts["damaged"] / max(counts["damaged"] + counts["good"], 1)
        frames = f"{load.rate:11}{load.channel.snr_db:5g} dB{damaged:9.0%}" if load.rate else ""
        click.echo(f"{load.name:13}{frames:28}{speed:8.0f}")
        if speed < needed:
            slow.append(f"{load.name} at {load.rate}" if load.rate else load.name)
    if slow:
        click.echo(f"\nOne core does not keep up with one radio in these cases: {'; '.join(slow)}.")
    else:
        click.echo("\nOne core keeps up with one radio in every case.")
