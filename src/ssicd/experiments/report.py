"""An experiment's rows as a table for the terminal, as CSV, and as a plot."""

import csv
from pathlib import Path
from types import ModuleType

from rich.table import Table

from ssicd.errors import SsicdError
from ssicd.experiments.runner import Plot, Row

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_LABELS = {"snr_db": "SNR (dB)", "fr": "failure rate", "ber": "bit error rate", "per": "packet error rate"}


def shown(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else "-" if value is None else str(value)


def table(rows: list[Row]) -> Table:
    names = [name for name in rows[0] if not name.endswith(("_low", "_high"))]

    def cell(row: Row, name: str) -> str:
        interval = (
            f" ({shown(row[f'{name}_low'])} to {shown(row[f'{name}_high'])})" if f"{name}_low" in row else ""
        )
        return shown(row[name]) + interval

    result = Table(*names, box=None, pad_edge=False)
    for row in rows:
        result.add_row(*(cell(row, name) for name in names))
    return result


def write_csv(path: Path, rows: list[Row]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def _figures() -> ModuleType:
    try:
        from matplotlib import figure
    except ImportError:
        raise SsicdError("--plot needs matplotlib; install ssicd with its `plot` extra") from None
    return figure


def check_plot(path: Path) -> None:
    _figures()
    if path.suffix.lower() not in _PLOT_SUFFIXES:
        raise SsicdError(f"{path}: the name of a plot must end in {', '.join(_PLOT_SUFFIXES)}")


def _grouped(rows: list[Row], names: tuple[str, ...]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(", ".join(str(row[name]) for name in names), []).append(row)
    return groups


def write_plot(path: Path, rows: list[Row], plot: Plot) -> None:
    """The shading is the confidence interval. On a log scale, a rate of 0 is left out."""
    panels = [(title, y, some) for title, some in _grouped(rows, plot.panels).items() for y in plot.ys]
    columns = len(plot.ys) if len(plot.ys) > 1 else min(len(panels), 2)
    height = -(-len(panels) // columns)
    figure = _figures().Figure(figsize=(max(4.6 * columns, 7), 3.4 * height), layout="constrained")
    for index, (title, y, some) in enumerate(panels, 1):
        axes = figure.add_subplot(height, columns, index, title=title)
        for label, line in _grouped(some, plot.lines).items():
            line = [row for row in line if row[y] or not plot.log_y]
            x = [row[plot.x] for row in line]
            axes.plot(x, [row[y] for row in line], ".-", label=label.replace("$", r"\$"))
            if line and f"{y}_low" in line[0]:
                axes.fill_between(
                    x, *([row[f"{y}_{end}"] for row in line] for end in ("low", "high")), alpha=0.15
                )
        axes.set(xlabel=_LABELS.get(plot.x, plot.x), ylabel=_LABELS.get(y, y))
        if plot.log_y and any(row[y] for row in some):
            axes.set_yscale("log")
        if plot.log_x:
            axes.set_xscale("log")
        axes.tick_params("x", rotation=90 * (len(some) > 12 and isinstance(some[0][plot.x], str)))
        axes.grid(alpha=0.3)
        if index == 1:
            axes.legend()
    figure.savefig(path, dpi=100)
