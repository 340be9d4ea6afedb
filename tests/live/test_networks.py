"""Paths across a router, with NAT, narrow hops and uplinks that fail."""

import re
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from internet import SERVER, Internet, check, column, serve_names, shell, with_resolver
from support import IN_1970, ip, pings

from ssicd.testbed import traffic
from ssicd.testbed.namespace import Namespace
from ssicd.testbed.nodes import SSICD, wait_until

POLL_BYTES = 8 + 16 + 13 + 16  # the UDP header, the short header with its length, the fields and the tag


@pytest.fixture
def net(bed):
    return Internet(bed)


def test_one_port_serves_both_paths_from_the_address_that_they_call(net):
    ip(net.server, "address add 10.9.0.50/24 dev b1")
    ip(net.server, "address add fd09::50/64 dev b1 nodad preferred_lft 0")
    net.at_client["pairs"][0]["peer_endpoint"] = "10.9.0.50:4755"
    net.at_client["pairs"][1]["peer_endpoint"] = "[fd09::50]:4755"
    net.rules("postrouting", "oifname b1 masquerade random")
    net.rules("input", "meta l4proto udp drop")
    net.start()
    assert traffic.tcp(net.server, net.client, 5_000_000)
    for cut in ("a1", "a2"):
        net.rules("forward", f"oifname {cut} drop")
        assert pings(net.client, net.server.address)


def test_a_path_takes_its_own_nics_address_and_routes(net):
    net.add_ipv6()
    net.at_client["subnets"] = ["0.0.0.0/0", "::/0"]
    net.at_client["pairs"][1]["peer_endpoint"] = f"[{SERVER[6]}]:4755"
    shell(
        net.client.namespace,
        """ip address add 10.1.0.3/24 dev a1; ip route del default dev a1
        ip route add default via 10.1.0.1 table 7; ip rule add from 10.1.0.3 table 7
        ip address del fd02::2/64 dev a2; ip -6 route del default dev a2
        ip address add fe80::2/64 dev a2 nodad; ip route add default via fe80::1 dev a2
        ip address add fd77::2/128 dev lo""",
    )
    net.route("ip address add fe80::1/64 dev a2 nodad; ip route add fd77::2 via fe80::2 dev a2")
    net.start()
    assert sorted(peer.rpartition(":")[0] for peer in column(net.server, "peer")) == ["10.1.0.3", "[fd77::2]"]


def test_everything_goes_through_the_tunnel_also_after_a_bounce(net):
    net.add_ipv6()
    net.at_client["subnets"] = ["0.0.0.0/0", "::/0"]
    shell(net.client.namespace, "ip route add default via 10.1.0.1; ip route add default via fd01::1")
    shell(net.server.namespace, "ip address add 192.0.2.1/32 dev lo; ip address add 2001:db8::1/128 dev lo")
    net.start()
    shell(net.client.namespace, "ip link set ssic0 down; ip link set ssic0 up")
    wait_until(lambda: "now back" in net.client.log_path.read_text(), "the routes")
    assert pings(net.client, "192.0.2.1") and pings(net.client, "2001:db8::1")


def test_a_name_is_looked_up_past_the_tunnel_and_a_silent_path_tries_anew(net):
    """The name server is routed into the tunnel. Then the server moves, and the old ports are dead."""
    records = {"base.example.": SERVER[4]}
    net.route("ip address add 192.0.2.53/32 dev lo")
    serve_names(net.bed, net.bed.air, "192.0.2.53", records)
    net.at_client["subnets"] = ["0.0.0.0/0"]
    net.call("base.example")
    net.server.start()
    net.client.start([*with_resolver(net.bed, "nameserver 192.0.2.53\n"), *SSICD])
    net.client.wait_until_ready()
    wait_until(lambda: column(net.client, "state") == ["up"] * 2, "both paths")
    ports = [peer.rpartition(":")[2] for peer in column(net.server, "peer")]
    records["base.example."] = "10.9.0.7"
    ip(net.server, "address add 10.9.0.7/24 dev b1")
    net.rules(
        "forward",
        f"ip daddr {SERVER[4]} drop",
        *(f"udp {end} {port} drop" for end in ("sport", "dport") for port in ports),
    )
    wait_until(lambda: column(net.client, "peer") == ["10.9.0.7:4755"] * 2, "the new address")
    wait_until(lambda: pings(net.client, net.server.address), "the new ports")


@pytest.mark.parametrize(("version", "inner_ipv6"), [(4, False), (4, True), (6, True)])
def test_a_narrow_hop_that_sends_no_icmp_is_found_before_its_path_is_needed(net, version, inner_ipv6):
    if inner_ipv6:
        net.add_ipv6()
    net.call(SERVER[version])
    net.route(
        "ip route replace 10.2.0.0/24 dev a2 mtu lock 1400",
        "ip route add fd02::/64 dev a2 metric 1 mtu lock 1400",
    )
    net.rules("output", "icmp type destination-unreachable drop", "icmpv6 type packet-too-big drop")
    net.start()
    mtu = 1400 - 121 - {4: 28, 6: 48}[version]
    wait_until(lambda: set(column(net.server, "mtu")) == {1331, mtu}, "the probes")
    wait_until(lambda: net.server.status()["tun"]["mtu"] == (1280 if inner_ipv6 else mtu), "the MTU")
    ip(net.client, "link set a1 down")
    assert traffic.tcp(net.server, net.client, 300_000, "fd10::1" if inner_ipv6 else "")


@pytest.mark.parametrize("dscp", [True, False])
def test_dscp_and_ecn_go_out_and_congestion_comes_in(net, dscp):
    net.at_client["dscp"] = dscp
    net.at_client["pairs"][1]["peer_endpoint"] = f"[{SERVER[6]}]:4755"
    net.start()
    wait_until(lambda: all(column(net.client, "mtu")), "the keep-alives")
    assert pings(net.client, net.server.address, "-Q0xba")  # which has the mark tried out
    name = "ef" if dscp else "cs0"
    net.rules(
        "forward",
        *(
            f"iifname a{n} {ip} dscp {name} {ip} ecn ect0 counter {ip} ecn set ce"
            for n, ip in ((1, "ip"), (2, "ip6"))
        ),
    )
    with (
        net.server.namespace.socket(socket.AF_INET, socket.SOCK_DGRAM) as sink,
        net.client.namespace.socket(socket.AF_INET, socket.SOCK_DGRAM) as source,
    ):
        sink.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        sink.bind(("", 9))
        sink.settimeout(20)
        source.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 0xB8 | 2)
        source.sendto(b"voice", (net.server.address, 9))
        assert sink.recvmsg(99, 99)[1][0][2] == bytes([0xB8 | 3])
    wait_until(lambda: net.counted() == [1, 1], "both copies")


def test_voice_on_a_raw_path_gets_the_priority_of_wifis_voice_queue(bed):
    bed.plug()
    bed.start()
    chain = "chain c { type filter hook egress device a1 priority 0; meta priority 0:106 counter; }"
    shell(bed.a.namespace, f"nft 'table netdev t {{ {chain}; }}'")
    assert pings(bed.a, bed.b.address, "-Q0xb8") and pings(bed.a, bed.b.address)
    assert "packets 2 " in shell(bed.a.namespace, "nft list ruleset")


def test_udp_paths_go_compact_and_are_repaired_also_after_a_restart_without_state(net):
    for host in net.bed.hosts:
        host.config["connections"][0]["repair"] = {"deadline_ms": 600}
    net.start()
    for _ in range(2):
        wait_until(lambda: all(column(net.client, "round_trip_ms")), "the round trip")
        compact = f"udp length {8 + 30 + 28 + traffic.DATAGRAM_BYTES}"
        net.rules("forward", f"{compact} counter", f"{compact} numgen inc mod 9 < 3 drop")
        assert traffic.udp(net.client, net.server, 100, 200) == (100, 100, 0, 0)
        assert net.counted()[0] > 200 and net.server.status()["connections"][0]["repair"]["asked_for"]
        net.server.stop(), (net.bed.folder / "b.state" / "ssic0.json").unlink()
        net.server.start(), net.server.wait_until_ready()
        wait_until(lambda: column(net.server, "state") == ["up"] * 2, "both paths")


def test_a_standby_path_carries_nothing_until_the_other_fails(net):
    net.at_client["pairs"][1]["standby"] = True
    net.start()

    def uses():
        return sorted(use for host in net.bed.hosts for use in column(host, "use"))

    wait_until(lambda: uses().count("standby") == 2, "both ends to stand by")
    net.rules("forward", "iifname a2 counter", "oifname a2 counter")
    assert traffic.udp(net.server, net.client, 300, 300) == (300, 300, 0, 0)
    assert sum(net.counted()) < 300 and column(net.client, "state") == ["up", "up"]
    with ThreadPoolExecutor() as pool:  # the switch is quick while packets flow
        flow = pool.submit(traffic.udp, net.server, net.client, 800, 200)
        wait_until(lambda: net.client.status()["connections"][0]["delivered"] > 320, "the second flow")
        net.rules("forward", "oifname a1 drop")
    assert flow.result().delivered == 800
    net.rules("forward")
    wait_until(lambda: uses().count("standby") == 2, "both ends to stand by again")


def test_a_path_that_delivers_nothing_is_down_and_only_polled(net):
    net.start()
    net.rules("forward", "iifname a2 drop")
    assert traffic.udp(net.client, net.server, 1, 100).delivered == 1
    wait_until(lambda: column(net.client, "use") == ["carrying", "muted"], "the report")
    wait_until(lambda: column(net.client, "state") == ["up", "down"], "the state")
    assert column(net.client, "send_loss")[1] == 1
    net.rules("forward")
    wait_until(lambda: column(net.client, "use") == ["carrying"] * 2, "the path's return")


def test_a_dead_path_is_answered_at_the_first_poll_from_its_new_port(net):
    """The server has no path to that port yet, so its first answer goes to the old one."""
    del net.at_client["pairs"][1]
    net.bed.start()
    wait_until(lambda: column(net.client, "send_loss") == [0], "a report")
    (first,) = column(net.server, "peer")
    port, poll = first.rpartition(":")[2], f"iifname a1 udp length {POLL_BYTES}"
    net.rules(
        "forward",
        f"udp sport {port} drop",
        f"udp dport {port} drop",
        f"{poll} meter polls {{ udp sport limit rate over 1/hour burst 1 packets }} drop",
        f"{poll} counter",
    )
    traffic.udp(net.client, net.server, 1, 100)
    wait_until(lambda: column(net.server, "peer") != [first], "the new port")
    wait_until(lambda: column(net.client, "state") == ["up"], "the path's return")
    assert net.counted()[0] > 0


def test_an_unplugged_standby_modem_is_down_at_once_and_an_idle_tunnel_says_little(net):
    net.at_client["pairs"][1]["standby"] = True
    net.start()
    wait_until(lambda: all(column(host, "mtu")[1] for host in net.bed.hosts), "the probes")
    time.sleep(4)
    before = sum(column(net.client, "sent_bytes"))
    time.sleep(6)
    assert (
        sum(column(net.client, "sent_bytes")) - before < 1000
        and net.client.status()["connections"][0]["confirmed"]
    )
    ip(net.client, "link set a2 down")
    wait_until(lambda: column(net.client, "state") == ["up", "down"], "the state", 20)


def test_a_neighbour_that_is_switched_off_starves_no_other_peer(net):
    net.server.config["connections"] += [
        net.at_server
        | {
            "vci": n,
            "peer": f"192.168.10.{n}",
            "pairs": [{"nic": "b1", "port": 4755, "peer_endpoint": f"10.9.0.{n}:4755"}],
        }
        for n in (3, 4)
    ]
    net.start()
    for n in (3, 4):
        traffic.send_udp(net.server, f"192.168.10.{n}", 200, 5000)
    assert traffic.udp(net.server, net.client, 200, 500) == (200, 200, 0, 0)


def test_a_client_that_has_lost_its_state_and_clock_gets_back_in_from_new_ports(net):
    net.start()
    net.client.stop()
    (net.bed.folder / "a.state" / "ssic0.json").unlink()
    net.client.start(IN_1970)
    net.client.wait_until_ready()
    wait_until(lambda: pings(net.client, net.server.address), "the new run")
    wait_until(lambda: column(net.server, "state") == ["up"] * 2, "both paths to have moved")


def test_check_and_the_log_name_what_defeats_a_path(net):
    client = net.client
    assert not check(client)
    shell(
        client.namespace,
        "sysctl -qw net.ipv4.conf.all.rp_filter=1 net.ipv4.conf.a1.rp_filter=0 net.ipv4.conf.a2.rp_filter=0",
    )
    assert re.findall(r"nics.(\w+): strict rp_filter", check(client)) == ["a2"]
    shell(client.namespace, "ip route del default dev a2; ip -4 address flush dev a1")
    client.config["connections"].append(net.at_client | {"vci": 2, "peer": "192.168.10.3"})
    client.start()
    client.wait_until_ready()
    told = [
        "a1: it has no IPv4 address to call",
        "a2: it has no route to 10.9.0.2",
        "connection 1 has the same key",
    ]
    warnings = check(client)
    assert all(text in warnings for text in told)
    client.config["connections"][0]["pairs"][1]["peer_endpoint"] = "base.invalid:4755"
    shell(client.namespace, "ip -6 route del default dev a2")
    assert "a2: it has no default route" in check(client)
    shell(client.namespace, "ip link add name br0 type bridge; ip link set a2 master br0")
    told += ["a2: it is a port of the bridge br0"]
    wait_until(lambda: all(text in client.log_path.read_text() for text in told), "the warnings")


@pytest.mark.parametrize("host", ["base.example", SERVER[4]])
def test_a_modem_without_ipv4_reaches_an_ipv4_server_by_its_own_name_server(net, host):
    """The server has the address that the modem's NAT64 would lead to it from."""
    ip(net.client, "-4 address flush dev a2")
    ip(net.server, "address add fd09::10.9.0.2/64 dev b1 nodad")
    serve_names(net.bed, net.bed.air, "10.1.0.1", {"base.example.": SERVER[4]})
    made_up = {"base.example.": "fd09::10.9.0.2", "ipv4only.arpa.": "fd09::192.0.0.170"}
    serve_names(net.bed, net.bed.air, "fd02::1", made_up)
    net.call(host)
    net.server.start()
    net.client.start([*with_resolver(net.bed, "nameserver 10.1.0.1\nnameserver fd02::1\n"), *SSICD])
    net.client.wait_until_ready()
    wait_until(lambda: column(net.client, "state") == ["up"] * 2, "both paths")
    assert column(net.client, "peer") == ["10.9.0.2:4755", "[fd09::a09:2]:4755"]


@pytest.mark.parametrize("host", ["127.0.0.1", "[::1]", "localhost"])
def test_a_path_goes_through_a_program_on_this_machine(net, host):
    relay = f"""
import select, socket
near, far = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM), socket.socket(type=socket.SOCK_DGRAM)
near.bind(("", 3333))
while True:
    for ready in select.select([near, far], [], [])[0]:
        data, sender = ready.recvfrom(65536)
        daemon = sender if ready is near else daemon
        far.sendto(data, ("{SERVER[4]}", 4755)) if ready is near else near.sendto(data, daemon)
"""
    ip(net.client, "link set lo up")
    net.client.namespace.start([sys.executable, "-c", relay])
    net.at_client["pairs"] = [{"nic": "a1", "peer_endpoint": "127.0.0.1:3333"}]
    assert "`nic: lo`" in check(net.client)
    net.client.config["nics"] = {"lo": {}}
    net.at_client["pairs"] = [{"nic": "lo", "peer_endpoint": f"{host}:3333"}]
    assert not check(net.client)
    net.bed.start()
    assert traffic.tcp(net.client, net.server, 2_000_000)


@pytest.mark.parametrize(("version", "lan", "mss"), [(4, "172.16.1.", 40), (6, "fd16::", 60)])
def test_forwarded_tcp_is_told_the_tunnels_segment_size(net, version, lan, mss):
    net.add_ipv6()
    length, target = (24, net.server.address) if version == 4 else (64, "fd10::2")
    camera = net.bed.resources.enter_context(closing(Namespace(net.bed.air)))
    ends = enumerate([net.client.namespace, camera], 1)
    net.bed.cable([[(one.pid, "lan", f"0a:00:00:00:00:0{end}") for end, one in ends]])
    shell(net.client.namespace, f"ip address add {lan}1/{length} dev lan {'nodad' * (version == 6)}")
    shell(net.client.namespace, "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")
    shell(
        camera,
        f"ip address add {lan}2/{length} dev lan {'nodad' * (version == 6)}; ip route add default via {lan}1",
    )
    net.at_server["subnets"] = [f"{lan}0/{length}"]
    net.server.config["tun"]["mtu"], net.client.config["tun"]["mtu"] = 1331, 1300
    net.start()
    family = socket.AF_INET if version == 4 else socket.AF_INET6
    with (
        net.server.namespace.socket(family, socket.SOCK_STREAM) as server,
        camera.socket(family, socket.SOCK_STREAM) as link,
    ):
        server.bind((target, 80)), server.listen(), link.settimeout(20), link.connect((target, 80))
        with server.accept()[0] as far:
            sizes = [one.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) for one in (link, far)]
    assert sizes == [1300 - mss - 12] * 2  # which the timestamps take


def test_two_nics_on_one_lan_stay_two_paths(bed):
    bed.plug_into_air()
    shell(
        bed.air,
        "ip link add lan up type bridge",
        *(f"ip link set {nic} master lan" for nic in ("a1", "a2", "b1")),
    )
    shell(bed.a.namespace, "ip address add 10.1.0.1/24 dev a1; ip address add 10.1.0.2/24 dev a2")
    ip(bed.b, "address add 10.1.0.3/24 dev b1")
    bed.a.config["connections"][0]["pairs"] = [
        {"nic": nic, "peer_endpoint": "10.1.0.3:4755"} for nic in bed.a.macs
    ]
    bed.b.config["connections"][0]["pairs"] = [{"nic": "b1", "port": 4755}]
    bed.start()
    ip(bed.b, "neighbour flush dev b1")
    assert pings(bed.b, "10.1.0.1") and pings(bed.b, "10.1.0.2")
    for number, mac in enumerate(bed.a.macs.values(), 1):
        assert mac in ip(bed.b, f"neighbour show 10.1.0.{number}")
    assert bed.a.log_path.read_text().count("arp_ignore=1") == 2
