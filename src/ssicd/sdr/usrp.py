"""What is known of USRPs without opening one: which device some arguments name, and what it can do."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ssicd.config.document import Location
from ssicd.config.model import UhdReceiver
from ssicd.config.rules import Problems

POWER_WARNING = (
    "more than -15 dBm at its input can destroy a USRP, and a 20 dBm card gives that at 0.55 m; keep the "
    "antennas 2 m apart, and never join them by a cable without 50 dB of attenuation"
)
USB_TRANSFERS = 512
"""They hold 52 ms of samples, where UHD's 16 hold 1.6 ms."""

_NAMING = ("serial", "addr", "mgmt_addr", "resource", "name")
_NOT_USB = ("addr", "mgmt_addr", "resource")
_ETTUS = "2500"


class _Family(NamedTuple):
    ports: int
    ports_an_oscillator: int
    highest_hz: float = 6e9

    def oscillators(self, config: UhdReceiver) -> set[int]:
        return {port // self.ports_an_oscillator for port in config.ports}


_AD9361 = _Family(2, 2)
_FAMILIES = {  # by UHD's `product` or `type`
    "b200mini": _Family(1, 1),
    "b205mini": _Family(1, 1),
    "b200": _AD9361,
    "b210": _AD9361,
    "e3xx": _AD9361,
    "e310": _AD9361,
    "e320": _AD9361,
    "n300": _AD9361,
    "n310": _Family(4, 2),
    "n320": _Family(2, 1),
    "n3xx": _Family(4, 1),
    "usrp2": _Family(2, 1),
    "x300": _Family(4, 1),
    "x310": _Family(4, 1),
    "x410": _Family(4, 1, 8e9),
}


def arguments_of(config: UhdReceiver) -> dict[str, str]:
    pairs = (word.partition("=") for word in config.args.split(",") if word.strip())
    return {key.strip(): value.strip() for key, _, value in pairs}


def name_of(config: UhdReceiver) -> str | None:
    """The argument that singles out one device, if there is any."""
    given = arguments_of(config)
    return next((f"{key}={given[key]}" for key in _NAMING if given.get(key)), None)


def device_args(config: UhdReceiver) -> str:
    """The configured arguments, with more buffers for a device that may be on USB."""
    given = arguments_of(config)
    if given.get("type", "b200") == "b200" and not given.keys() & _NOT_USB:
        given.setdefault("num_recv_frames", str(USB_TRANSFERS))
    return ",".join(f"{key}={value}" for key, value in sorted(given.items()))


def impossibilities(receivers: Mapping[Location, UhdReceiver]) -> Problems:
    """What no device could do, as far as `args` tell. The rest shows when the device is opened."""
    by_device: dict[str, list[UhdReceiver]] = {}
    for at, config in receivers.items():
        others = by_device.setdefault(name_of(config) or device_args(config), [])
        yield from (((*at, key), problem) for key, problem in _faults(config, others))
        others.append(config)


def _faults(config: UhdReceiver, others: list[UhdReceiver]) -> Iterator[tuple[str, str]]:
    given, port = arguments_of(config), max(config.ports)
    family = _FAMILIES.get(given.get("product", "").lower()) or _FAMILIES.get(given.get("type", ""))
    if family and port >= family.ports:
        yield "ports", f"this kind of USRP has no port {port}; the highest is {family.ports - 1}"
    if family and config.centre_hz > family.highest_hz:
        yield "frequency", f"this kind of USRP tunes only up to {family.highest_hz / 1e9:g} GHz"
    for other in others:
        if taken := set(other.ports) & set(config.ports):
            if name := name_of(config):
                free = min(set(range(len(other.ports) + 1)) - set(other.ports))
                yield (
                    "args",
                    f"port {min(taken)} of {name} is taken; give `ports: [{free}]`, or another device",
                )
        elif device_args(other) != device_args(config):
            yield "args", "another receiver opens this device with other `args`; give both the same"
        elif (
            family
            and family.oscillators(config) & family.oscillators(other)
            and (other.centre_hz, other.width) != (config.centre_hz, config.width)
        ):
            yield "ports", "these ports share one oscillator; two channels need a second USRP, or an X3xx"


def closed_to_others(root: Path = Path("/")) -> Iterator[str]:
    """A warning for each USRP on USB that only root may open, which the systemd units are not."""
    for device in sorted(root.glob("sys/bus/usb/devices/*")):
        with suppress(OSError, ValueError):
            vendor, product, bus, number = (
                (device / name).read_text().strip() for name in ("idVendor", "idProduct", "busnum", "devnum")
            )
            node = root / f"dev/bus/usb/{int(bus):03}/{int(number):03}"
            if vendor == _ETTUS and ~node.stat().st_mode & 0o006:
                rule = f'SUBSYSTEMS=="usb", ATTRS{{idVendor}}=="{vendor}", ATTRS{{idProduct}}=="{product}"'
                yield (
                    f'only root may open the USRP {vendor}:{product}; put `{rule}, MODE:="0666"` into '
                    "/etc/udev/rules.d/61-usrp.rules, and plug it in again"
                )
