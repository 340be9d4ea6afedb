"""`ssicd check`: validates a node's or a radio's configuration, and sums it up."""

from itertools import chain
from pathlib import Path

import click

from ssicd.cli.options import config_option
from ssicd.config.document import Document
from ssicd.config.load import is_radio, load, load_radio
from ssicd.config.rules import Problems
from ssicd.daemon.machine import inspect, inspect_radio
from ssicd.errors import printable


@click.command()
@config_option
def check(config_path: Path) -> None:
    """Find the mistakes in a configuration, and warn of what this machine lacks for it."""
    if is_radio(document := Document.read(config_path)):
        radio, _ = load_radio(config_path)
        _report(
            [f"a radio on {radio.listen}, {radio.receiver.device} receiver"], document, inspect_radio(radio)
        )
        return
    file = load(config_path)
    config, keys = file.config, file.read_keys()
    mtu, warnings = inspect(config)
    lines = [f"{config.tun.name}: {', '.join(map(str, config.tun.addresses))}, MTU {mtu}"]
    for connection in config.connections:
        protection = "NOT encrypted" if connection.insecure else "encrypted"
        reached = ", ".join(map(str, [*connection.peer, *connection.subnets]))
        lines.append(f"connection {connection.vci} to {reached}, {protection}")
        for pair in connection.pairs:
            receiver = config.nics[pair.nic].receiver
            notes = [f"{receiver.device} receiver"] if receiver else []
            lines.append(", ".join([f"  {pair}", *notes, *["standby"] * pair.standby]))
    lines += [f"radio {name} at {one.address}, hearing {one.nic}" for name, one in config.radios.items()]
    _report(lines, file.document, chain(file.shared_keys(keys), warnings))


def _report(lines: list[str], document: Document, warnings: Problems) -> None:
    click.echo("\n".join(map(printable, [*lines, "The configuration is valid."])))
    for location, warning in warnings:
        click.echo(f"ssicd: warning: {document.describe(location, warning)}", err=True)
