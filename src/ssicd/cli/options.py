"""Options and output that several commands share."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import click

from ssicd.errors import SsicdError

FILE = click.Path(path_type=Path, readable=False)

config_option = click.option(
    "-c", "--config", "config_path", type=FILE, required=True, help="The YAML configuration file."
)


def listing(counts: Mapping[str, int]) -> str:
    """The counts that are not zero as one line, such as "damaged 2, good 40"."""
    return ", ".join(f"{name} {count}" for name, count in sorted(counts.items()) if count) or "none"


def refuse_to_overwrite(output: Path | None, *inputs: Path) -> None:
    if output and output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise SsicdError(f"{output} is also an input; choose another name for the output")


@contextmanager
def progress(label: str, total: float | None, show: bool = True) -> Iterator[Callable[[float], None]]:
    """Show a progress bar on standard error, if that is a terminal.

    Yields a function to call with how much of `total` is done.
    """
    if not (show and sys.stderr.isatty()):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(escape(label), total=total)
        yield lambda done: bar.update(task, completed=done)
