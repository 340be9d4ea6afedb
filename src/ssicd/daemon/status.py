"""A node's state and counters, as `ssicd status --json` shows them. See docs/status.md."""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ssicd import __version__
from ssicd.aggregate.delivery import WHOLE
from ssicd.links.monitor import MonitorLink
from ssicd.vc.frame import OVERHEAD

if TYPE_CHECKING:
    from ssicd.daemon.node import Node


def _total(*counters: Mapping[str, int]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for counter in counters:
        total.update(dict(counter))  # copied in one step, as another thread may be adding to it
    return dict(sorted((+total).items()))


def status(node: "Node") -> dict[str, Any]:
    """Only reads, so any thread may call it."""
    config, combiner = node.config, node.recovery.combiner
    connections = []
    for own in config.connections:
        connection = node.connections[own.vci]
        recovered = _total(connection.counts)
        sent, whole = recovered.pop("sent", 0), recovered.pop(WHOLE, 0)
        connections.append(
            {
                "vci": own.vci,
                "peer": [str(address) for address in own.peer],
                "encrypted": connection.keyed,
                "confirmed": connection.welcomed,
                "sent": sent,
                "delivered": whole + sum(recovered.values()),
                "recovered": recovered,
                "drops": _total(connection.drops),
            }
        )
    nics = {}
    for name, nic in node.nics.items():
        radio = node.radios.get(name)
        nics[name] = {
            "state": nic.state,
            "sent": nic.sent,
            "received": nic.received,
            "drops": _total(nic.drops),
            "monitor": _total(nic.heard) if isinstance(nic.link, MonitorLink) else None,
            "receiver": radio
            and {"device": radio.config.device, "state": radio.state, "counts": _total(radio.counts)},
        }
    return {
        "version": __version__,
        "uptime_s": round(node.loop.now - node.started, 1),
        "tun": {
            "name": config.tun.name,
            "mtu": node.dispatcher.mtu,
            "nic_mtu": node.nic_mtu,
            "overhead": OVERHEAD,
        },
        "connections": connections,
        "nics": nics,
        "drops": _total(node.dispatcher.drops, node.delivery.drops, node.data_path.drops),
        "recovery": {
            "mode": config.recovery.mode,
            "waiting": len(combiner.store),
            "memory_bytes": combiner.store.size,
            "counts": _total(combiner.counts),
            "drops": _total(combiner.drops, node.recovery.drops),
        },
    }
