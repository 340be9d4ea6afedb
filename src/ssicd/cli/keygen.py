"""`ssicd keygen`: writes a new key file."""

from pathlib import Path

import click

from ssicd.cli.options import FILE
from ssicd.config.key_file import write_key


@click.command()
@click.option("-o", "--output", type=FILE, required=True, help="The new file; only its owner can read it.")
def keygen(output: Path) -> None:
    """Make a key for one connection or radio. Both ends need a copy of the file."""
    write_key(output)
