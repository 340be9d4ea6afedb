from contextlib import ExitStack
from pathlib import Path

import click

from ssicd.cli.options import config_option
from ssicd.config.load import load
from ssicd.daemon.node import Node


@click.command()
@config_option
def run(config_path: Path) -> None:
    """Run the daemon in the foreground."""
    with ExitStack() as resources:
        Node(load(config_path), resources).run()
