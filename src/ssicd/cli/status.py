import json
from pathlib import Path
from typing import Any

import click
from rich.console import Console, Group
from rich.table import Table

from ssicd.cli.options import config_option, listing
from ssicd.config.load import load
from ssicd.daemon.control import ask_status


def _table(columns: str, rows: list[list[object]]) -> Table:
    table = Table(*columns.split(), box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    return table


def render(report: dict[str, Any]) -> Group:
    tun, recovery = report["tun"], report["recovery"]
    connections = [
        [
            one["vci"],
            one["peer"][0],
            one["sent"],
            one["delivered"],
            listing(one["recovered"]),
            listing(one["drops"]),
        ]
        for one in report["connections"]
    ]
    nics = []
    for name, nic in report["nics"].items():
        radio = nic["receiver"]
        heard = f"{radio['device']} {radio['state']}: {listing(radio['counts'])}" if radio else "-"
        if nic["monitor"] is not None and not radio:
            heard = f"monitor: {listing(nic['monitor'])}"
        nics.append([name, nic["state"], nic["sent"], nic["received"], listing(nic["drops"]), heard])
    return Group(
        f"{tun['name']}: up {report['uptime_s']:.0f} s, mode {recovery['mode']}, "
        f"MTU {tun['mtu']} (NICs {tun['nic_mtu']}, overhead {tun['overhead']})\n",
        _table("VCI Peer Sent Delivered Recovered Drops", connections),
        "",
        _table("NIC State Sent Received Drops Receiver", nics),
        f"\nOther drops: {listing(report['drops'])}\nDamaged copies dropped: {listing(recovery['drops'])}",
    )


@click.command()
@config_option
@click.option("--json", "as_json", is_flag=True, help="One JSON object instead of tables.")
def status(config_path: Path, as_json: bool) -> None:
    """Ask the running daemon how it is doing."""
    report = ask_status(load(config_path).config)
    if as_json:
        click.echo(json.dumps(report, indent=2))
    else:
        Console(markup=False, highlight=False, emoji=False).print(render(report))
