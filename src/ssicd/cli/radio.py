"""`ssicd radio`: runs a receiver that serves nodes on other machines."""

from contextlib import ExitStack
from pathlib import Path

import click

from ssicd.cli.options import config_option
from ssicd.config.load import load_radio
from ssicd.daemon.radios.node import RadioNode


@click.command()
@config_option
def radio(config_path: Path) -> None:
    """Run a receiver that serves nodes on other machines.

    Those nodes, its aggregators, connect to it over TCP. It needs no privilege and no connection's key.
    """
    with ExitStack() as resources:
        RadioNode(*load_radio(config_path), resources).run()
