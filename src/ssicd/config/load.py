"""Reads a configuration file, and the keys that it names."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from pydantic import ValidationError

from ssicd.config.document import Document, Location
from ssicd.config.explain import explain
from ssicd.config.key_file import read_key
from ssicd.config.model import VERSION, Config
from ssicd.config.rules import Problems, contradictions
from ssicd.errors import SsicdError

MAX_PROBLEMS = 50

Keys: TypeAlias = dict[int, list[bytes]]
"""By VCI; none for a connection that is insecure."""


@dataclass(frozen=True)
class ConfigFile:
    config: Config
    document: Document

    def read_keys(self) -> Keys:
        keys: Keys = {}
        problems: list[tuple[Location, str]] = []
        for index, connection in enumerate(self.config.connections):
            try:
                keys[connection.vci] = [read_key(path) for path in connection.key_file]
            except SsicdError as error:
                problems.append((("connections", index, "key_file"), str(error)))
        _refuse(self.document, iter(problems))
        return keys

    def offline_macs(self, names: list[str]) -> dict[str, bytes]:
        """The configured addresses of these NICs, for a command that has no interface to ask."""
        nics = self.config.nics
        cure = "needs its `mac` here, as this command does not look at the interface"
        _refuse(self.document, ((("nics", name), cure) for name in names if nics[name].mac is None))
        return {name: mac for name in names if (mac := nics[name].mac)}


def load(path: Path) -> ConfigFile:
    """Raises SsicdError, with a line for each mistake."""
    document = Document.read(path)
    if not isinstance(document.data, dict):
        raise SsicdError(f"{path}: not a configuration; it needs the keys `tun`, `nics` and `connections`")
    if (version := document.data.get("version", str(VERSION))) != str(VERSION):
        problem = f"this ssicd reads version {VERSION}, not {version}; correct it, or upgrade ssicd"
        raise SsicdError(document.describe(("version",), problem))
    try:
        config = Config.model_validate(document.data, context={"folder": path.absolute().parent})
    except ValidationError as error:
        _refuse(document, explain(error))
        raise
    _refuse(document, contradictions(config))
    return ConfigFile(config, document)


def _refuse(document: Document, problems: Problems) -> None:
    if lines := [document.describe(location, problem) for location, problem in problems]:
        more = [f"and {len(lines) - MAX_PROBLEMS} more"] * (len(lines) > MAX_PROBLEMS)
        raise SsicdError("\n".join(lines[:MAX_PROBLEMS] + more))
