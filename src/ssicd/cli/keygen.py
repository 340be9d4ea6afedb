import os
from pathlib import Path

import click

from ssicd.cli.options import FILE
from ssicd.errors import SsicdError
from ssicd.vc.keys import new_key_text


def write_key(path: Path) -> None:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise SsicdError(f"{path} exists, and a key is never overwritten; remove it or choose another") from None
    with os.fdopen(descriptor, "w") as file:
        file.write(new_key_text())


@click.command()
@click.option("-o", "--output", type=FILE, required=True, help="The new file; only its owner can read it.")
def keygen(output: Path) -> None:
    """Make a key for one connection. Both of its nodes need the file."""
    write_key(output)
