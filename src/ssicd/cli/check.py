from pathlib import Path

import click

from ssicd.cli.options import config_option
from ssicd.config.load import load
from ssicd.daemon.wiring import tunnel_mtu
from ssicd.errors import printable


@click.command()
@config_option
def check(config_path: Path) -> None:
    """Find the mistakes in a configuration, and show how it is understood."""
    file = load(config_path)
    file.read_keys()
    config = file.config
    lines = [f"{config.tun.name}: {', '.join(map(str, config.tun.addresses))}, MTU {tunnel_mtu(config)}"]
    for connection in config.connections:
        protection = "NOT encrypted" if connection.insecure else "encrypted"
        reached = ", ".join(map(str, [*connection.peer, *connection.subnets]))
        lines.append(f"connection {connection.vci} to {reached}, {protection}")
        for pair in connection.pairs:
            receiver = config.nics[pair.nic].receiver
            radio = f", {receiver.device} receiver" if receiver else ""
            lines.append(f"  {pair}{radio}")
    lines.append("The configuration is valid.")
    click.echo("\n".join(map(printable, lines)))
