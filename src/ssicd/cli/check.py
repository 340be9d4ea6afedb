from pathlib import Path

import click

from ssicd.cli.options import config_option
from ssicd.config.load import load
from ssicd.daemon.machine import inspect
from ssicd.errors import printable


@click.command()
@config_option
def check(config_path: Path) -> None:
    """Find the mistakes in a configuration, and warn of what this machine lacks for it."""
    file = load(config_path)
    file.read_keys()
    config = file.config
    mtu, warnings = inspect(config)
    lines = [f"{config.tun.name}: {', '.join(map(str, config.tun.addresses))}, MTU {mtu}"]
    for connection in config.connections:
        protection = "NOT encrypted" if connection.insecure else "encrypted"
        reached = ", ".join(map(str, [*connection.peer, *connection.subnets]))
        lines.append(f"connection {connection.vci} to {reached}, {protection}")
        for pair in connection.pairs:
            receiver = config.nics[pair.nic].receiver
            lines.append(f"  {pair}, {receiver.device} receiver" if receiver else f"  {pair}")
    lines.append("The configuration is valid.")
    click.echo("\n".join(map(printable, lines)))
    for location, warning in warnings:
        click.echo(f"ssicd: warning: {file.document.describe(location, warning)}", err=True)
