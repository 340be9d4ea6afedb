"""`ssicd init`: writes the configurations and the key for a new pair of nodes."""

import shutil
import tempfile
from ipaddress import ip_network
from itertools import islice
from pathlib import Path

import click
import yaml

from ssicd.cli.options import FILE
from ssicd.config.key_file import write_key
from ssicd.config.load import load
from ssicd.config.model import VERSION
from ssicd.errors import SsicdError

_PATH_HELP = "NIC_A,MAC_A,NIC_B,MAC_B; or over UDP NIC_A,NIC_B,ADDRESS_B:PORT. Once for each path."


def _pairs(path: str) -> list[dict[str, object]]:
    """Parse one --path into its entry under `pairs` for node a, and that for node b."""
    match [word.strip() for word in path.split(",")]:
        case [nic_a, mac_a, nic_b, mac_b]:
            return [{"nic": nic_a, "peer_mac": mac_b}, {"nic": nic_b, "peer_mac": mac_a}]
        case [nic_a, nic_b, endpoint] if (port := endpoint.rpartition(":")[2]).isdecimal():
            return [
                {"nic": nic_a, "port": int(port), "peer_endpoint": endpoint},
                {"nic": nic_b, "port": int(port)},
            ]
    raise SsicdError(f"{path!r} is no path; write {_PATH_HELP}")


def _ask_paths() -> list[str]:
    """Ask the user for the paths, and return them in the form of --path."""
    click.echo("`ip link` on each node shows the names and MAC addresses of its cards.")
    paths = []
    for number in range(1, click.prompt("How many paths", 2, type=click.IntRange(1, 32)) + 1):
        answers = []
        for node in "ab":
            answers.append(click.prompt(f"Path {number}: the interface on node {node}", f"wlan{number - 1}"))
            answers.append(click.prompt("  and its MAC address"))
        paths.append(",".join(answers))
    return paths


@click.command()
@click.option(
    "-o",
    "--output",
    type=FILE,
    required=True,
    help="The folder to create. It gets a subfolder for each node.",
)
@click.option(
    "--path",
    "paths",
    multiple=True,
    help=f"A path between the nodes, written as {_PATH_HELP}  [default: ask]",
)
@click.option(
    "--subnet",
    default="192.168.10.0/24",
    show_default=True,
    help="The IP network from which the nodes get their tunnel addresses.",
)
@click.option(
    "--vci", default=1, show_default=True, help="The number that identifies the virtual connection."
)
def init(output: Path, paths: tuple[str, ...], subnet: str, vci: int) -> None:
    """Write matching configurations for two nodes, a and b, and their key."""
    if output.exists():
        raise SsicdError(f"{output} exists; name a new folder")
    try:
        network = ip_network(subnet)
        first, second = islice(network.hosts(), 2)
    except ValueError:
        raise SsicdError(
            f"--subnet: {subnet!r} is no network of two or more hosts, like 192.168.10.0/24"
        ) from None
    pairs_a, pairs_b = zip(*map(_pairs, paths or _ask_paths()), strict=True)

    with tempfile.TemporaryDirectory() as scratch:  # so that a mistake leaves nothing behind
        draft, key = Path(scratch, "nodes"), Path(scratch, f"vci{vci}.key")
        write_key(key)
        for node, own, peer, pairs in (("a", first, second, pairs_a), ("b", second, first, pairs_b)):
            config = {
                "version": VERSION,
                "tun": {"name": "ssic0", "addresses": [f"{own}/{network.prefixlen}"]},
                "nics": {pair["nic"]: {} for pair in pairs},
                "connections": [
                    {"vci": vci, "peer": str(peer), "key_file": f"keys/{key.name}", "pairs": list(pairs)}
                ],
            }
            (draft / node / "keys").mkdir(0o700, parents=True)
            shutil.copy(key, draft / node / "keys")
            (draft / node / "ssic0.yaml").write_text(
                yaml.safe_dump(config, sort_keys=False, default_flow_style=None)
            )
            try:
                load(draft / node / "ssic0.yaml")
            except SsicdError as error:
                problem = str(error).splitlines()[0].partition(": ")[2]
                raise SsicdError(f"for node {node}, {problem}") from None
        shutil.copytree(draft, output)
    click.echo(f"Copy what is in {output / 'a'} and {output / 'b'} to /etc/ssicd on nodes a and b.")
