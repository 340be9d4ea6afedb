"""Real daemons on links that an upload or a flood fills."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from internet import column, shell
from support import metrics, ssicd

from ssicd.channel.bottleneck import Profile
from ssicd.channel.path import PathModel
from ssicd.testbed import traffic
from ssicd.testbed.links import Links
from ssicd.testbed.nodes import wait_until

CONTROL = {"name": "control", "match": {"protocol": "udp"}}


def about(host):
    return host.status()["connections"][0]


def test_one_tcp_flow_uses_both_links_and_a_reload_keeps_it_off_one(bed):
    Links(bed, [Profile([8], 0.005), Profile([8], 0.02, loss=0.02)])
    bed.a.config["metrics"] = {"port": 9755}
    rules = bed.a.config["connections"][0]["traffic"] = [CONTROL, {"name": "bulk", "send": "spread"}]
    bed.start()
    with ThreadPoolExecutor() as pool:
        upload = pool.submit(traffic.tcp, bed.a, bed.b, 4_000_000)
        assert traffic.udp(bed.a, bed.b, 50, 25) == (50, 50, 0, 0) and upload.result()
    before = column(bed.a, "sent_bytes")
    assert min(before) > 800_000 and sum(before) < 5_500_000
    assert column(bed.b, "received_bytes") == pytest.approx(before, rel=0.1)
    control, bulk, _ = about(bed.a)["traffic"]
    assert control["packets"] == 50 and bulk["bytes"] > 4_000_000 and all(column(bed.a, "send_mbps"))
    assert 'ssicd_class_packets_total{class="control",vci="1"} 50' in metrics(bed.a)
    assert "Capacity" in (shown := ssicd("status", "-c", bed.a.config_path).stdout) and "bulk" in shown

    rules[1]["nics"] = ["a1"]
    bed.a.write_config(), bed.a.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "reloaded" in bed.a.log_path.read_text(), "the reload")
    assert traffic.tcp(bed.a, bed.b, 1_000_000) and column(bed.a, "sent_bytes")[1] - before[1] < 30_000


def test_every_packet_of_a_flood_is_delivered_or_counted(bed):
    Links(bed, [Profile([4], 0.005, queue=5)] * 2)
    bed.start()
    bed.a.process.send_signal(signal.SIGSTOP)
    traffic.send_udp(bed.a, bed.b.address, 1500, 1e6)
    bed.a.process.send_signal(signal.SIGCONT)
    traffic.send_udp(bed.a, bed.b.address, 6000, 1e6)

    def accounted():
        own = bed.a.status()
        return own["drops"]["tun_queue"] + about(bed.a)["drops"].get("backlog", 0) + about(bed.b)["delivered"]

    wait_until(lambda: accounted() == 7500, "the counts")


def test_what_a_nics_queue_drops_is_counted(bed):
    Links(bed, [Profile([100], 0.001)] * 2)
    shell(bed.a.namespace, "tc qdisc add dev a1 root tbf rate 500kbit burst 4k limit 3000")
    bed.start()
    traffic.send_udp(bed.a, bed.b.address, 300, 1000)
    assert bed.a.status()["nics"]["a1"]["drops"]["nic_queue"] > 5


def test_radios_rescue_control_beside_an_upload_and_seek_nothing_that_went_by_cable(bed):
    bed.open_air([PathModel(25)] * 2, "24", seed=1)
    bed.cable([[(host.namespace.pid, "wire", f"0a:00:00:00:00:0{host.name}") for host in bed.hosts]])
    for own, host in enumerate(bed.hosts, 1):
        shell(host.namespace, f"ip address add 10.0.0.{own}/24 dev wire")
        host.config["nics"]["wire"] = {}
        connection = host.config["connections"][0]
        connection["pairs"].append(
            {"nic": "wire", "port": 1, "peer_endpoint": f"10.0.0.{3 - own}:1", "max_mbps": 4}
        )
        connection["traffic"] = [CONTROL | {"nics": list(host.macs)}, {"send": "spread", "nics": "wire"}]
    bed.b.config["recovery"] = {"cpu_percent": 100, "expiry_ms": 2000}
    bed.start()

    def beside_an_upload():
        with ThreadPoolExecutor() as pool:
            upload = pool.submit(traffic.tcp, bed.a, bed.b, 1_500_000)
            result = traffic.udp(bed.a, bed.b, 30, 10)
        assert upload.result() and (result.wrong, result.repeated) == (0, 0)
        return result.delivered

    chain = "chain c { type filter hook input priority 0; iifname wire numgen inc mod 9 0 drop; }"
    shell(bed.b.namespace, f"nft 'table ip t {{ {chain}; }}'")
    assert beside_an_upload() == 30 and about(bed.a)["repair"]["retransmission_frames"] > 80
    assert (
        bed.b.status()["recovery"]["counts"].get("gaps", 0) <= 40
    )  # the cable overtakes each control packet
    bed.change_air(snr_db=6.3)  # no copy comes whole, and two together do
    assert beside_an_upload() >= 24 <= sum(about(bed.b)["recovered"].values())


def test_an_upload_over_the_air_leaves_room_for_control_and_both_are_rescued(bed):
    bed.open_air([PathModel(25, burst_us=(20, 30))] * 2, "24", seed=1)
    bed.b.config["recovery"] = {"cpu_percent": 100, "expiry_ms": 2000}
    bed.start()
    # Duplication would lose a third. The bursts are short and weak, so two copies always hold the packet.
    bed.change_air(burst_chance=0.6, burst_db=-3)
    with ThreadPoolExecutor() as pool:
        upload = pool.submit(traffic.tcp, bed.a, bed.b, 400_000)
        assert traffic.udp(bed.a, bed.b, 40, 20).delivered >= 36 and upload.result()
    assert sum(about(bed.b)["recovered"].values()) >= 30
