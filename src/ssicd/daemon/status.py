"""A node's state and counters, as `ssicd status --json` shows them. See docs/status.md."""

from collections import Counter
from collections.abc import Mapping
from math import log10
from typing import TYPE_CHECKING, Any

from ssicd import __version__
from ssicd.aggregate.delivery import WHOLE
from ssicd.daemon.pairs import Pair, Peer
from ssicd.daemon.remotes import RemoteRadio
from ssicd.links.monitor import MonitorLink
from ssicd.vc.frame import OVERHEAD

if TYPE_CHECKING:
    from ssicd.daemon.node import Node


def _total(*counters: Mapping[str, int]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for counter in counters:
        total.update(dict(counter))  # copied in one step, as another thread may be adding to it
    return dict(sorted((+total).items()))


def _pair(pair: Pair, now: float) -> dict[str, Any]:
    health, heard, channel, follower = pair.health, pair.reception, pair.channel, pair.follower
    round_trip = health.round_trip if health.two_way(now) else None
    return {
        "nic": pair.nic.name,
        "peer": pair.peer,
        "state": health.state(now),
        "loss": health.loss(now),
        "round_trip_ms": round_trip and round(1000 * round_trip, 3),
        "whole": health.whole,
        "damaged": health.damaged,
        "rate": heard.rate.name if heard and heard.rate else None,
        "snr_db": round(heard.snr_db, 1) if heard and heard.snr_db is not None else None,
        "channel": channel
        and {
            "subcarriers": channel.subcarriers,
            "snr_db": [round(10 * log10(max(snr, 1e-3)), 1) for snr in channel.snr.tolist()],
        },
        "auto_rate": follower and {"state": follower.state(now), "rate": follower.rate.name},
    } | health.tally.rates()


def _connection(peer: Peer, now: float) -> dict[str, Any]:
    connection = peer.connection
    delivered = _total(connection.delivered)
    return {
        "vci": connection.vci,
        "peer": [str(address) for address in peer.config.peer],
        "encrypted": connection.keyed,
        "confirmed": connection.welcomed,
        "sent": connection.packets_sent,
        "peer_sent": peer.tally.sent,
        "delivered": sum(delivered.values()),
        "saved_by_duplication": peer.saved_by_duplication,
        "recovered": {how: count for how, count in delivered.items() if how != WHOLE},
        **peer.tally.rates(),
        "drops": _total(connection.drops),
        "pairs": [_pair(pair, now) for pair in peer.pairs],
    }


def _remote(radio: RemoteRadio) -> dict[str, Any]:
    report = radio.report
    return {
        "address": radio.config.address,
        "nic": radio.config.nic,
        "state": radio.state,
        "counts": _total(radio.counts),
        "receiver": report and {"state": report.state, "counts": _total(report.counts)},
    }


def status(node: "Node") -> dict[str, Any]:
    """Only reads, so any thread but the data loop may call it."""
    node.loop.call_and_wait(lambda: None)  # which settles the express lane's counts
    config, combiner = node.config, node.intake.combiner
    nics = {}
    for name, nic in node.nics.items():
        radio = node.intake.radios.get(name)
        nics[name] = {
            "state": nic.state,
            "sent": nic.sent,
            "received": nic.received,
            "drops": _total(nic.drops),
            "monitor": _total(nic.heard) if isinstance(nic.links.get(0), MonitorLink) else None,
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
        "connections": [_connection(peer, node.loop.now) for peer in node.peers.values()],
        "nics": nics,
        "radios": {name: _remote(radio) for name, radio in node.intake.remote_radios.items()},
        "drops": _total(node.dispatcher.drops, node.delivery.drops, node.data_path.drops),
        "recovery": {
            "mode": config.recovery.mode,
            "waiting": len(combiner.store),
            "memory_bytes": combiner.store.size,
            "counts": _total(combiner.counts),
            "collisions": _total(node.intake.recovery.resolver.counts),
            "drops": _total(combiner.drops, node.intake.recovery.drops),
        },
    }
