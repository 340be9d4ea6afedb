import json
import sys
from pathlib import Path

import click
from rich.console import Console

from ssicd.cli.options import FILE, progress
from ssicd.errors import SsicdError
from ssicd.experiments import NAMES, experiment_named, report
from ssicd.experiments.runner import run, workers


class _WithExperiments(click.Command):
    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Experiments"):
            formatter.write_dl([(name, experiment_named(name).about) for name in NAMES])


@click.command(cls=_WithExperiments)
@click.argument("name", type=click.Choice(NAMES), metavar="NAME")
@click.option("--trials", type=click.IntRange(1, 10**9), help="At each point.  [default: as in the docs]")
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
@click.option("--json", "as_json", is_flag=True, help="One JSON object, with `table` and `summary`.")
@click.option("--csv", "csv_path", type=FILE, help="Also write the table here.")
@click.option("--plot", "plot_path", type=FILE, help="Also draw it: a .png, .svg or .pdf file.")
@click.option("--cluster", metavar="ADDRESS", help="A Dask scheduler to use instead of this machine's cores.")
def simulate(
    name: str,
    trials: int | None,
    seed: int,
    as_json: bool,
    csv_path: Path | None,
    plot_path: Path | None,
    cluster: str | None,
) -> None:
    """Run an experiment on the product's own code. Intervals are for 95 % confidence."""
    for path in filter(None, [csv_path, plot_path]):  # find out now, not after the run
        if not path.absolute().parent.is_dir():
            raise SsicdError(f"{path}: there is no folder {path.parent}")
    if plot_path:
        report.check_plot(plot_path)
    experiment = experiment_named(name)
    trials = trials or experiment.trials
    with workers(cluster) as executor, progress(name, 1) as show_done:
        rows = run(experiment, trials, seed, executor, show_done)
    summary = experiment.summary(rows)
    if as_json:
        click.echo(
            json.dumps(
                {"experiment": name, "trials": trials, "seed": seed, "table": rows, "summary": summary}
            )
        )
    else:
        console = Console(markup=False, highlight=False, width=None if sys.stdout.isatty() else 200)
        console.print(experiment.about, "", report.table(rows), "", sep="\n")
        console.print(*(f"{key}: {report.shown(value)}" for key, value in summary.items()), sep="\n")
    if csv_path:
        report.write_csv(csv_path, rows)
    if plot_path:
        report.write_plot(plot_path, rows, experiment.plot)
