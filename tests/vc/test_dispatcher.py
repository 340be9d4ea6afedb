from ipaddress import ip_network

from support import connection, ip_packet

from ssicd.vc.dispatcher import Dispatcher, Routes


def test_the_longest_prefix_wins_in_both_families():
    routes = {
        "10.0.0.0/8": 1,
        "10.1.0.0/16": 2,
        "10.1.0.9/32": 3,
        "0.0.0.0/0": 4,
        "fd00::/16": 5,
        "fd00::2/128": 6,
    }
    dispatcher = Dispatcher(Routes((ip_network(net), connection(0, vci=vci)) for net, vci in routes.items()))
    destinations = ["10.2.0.1", "10.1.0.1", "10.1.0.9", "8.8.8.8", "fd00::3", "fd00::2"]
    assert [dispatcher.dispatch(ip_packet(address))[0].vci for address in destinations] == [1, 2, 3, 4, 5, 6]


def test_what_cannot_be_sent_is_counted():
    dispatcher = Dispatcher(Routes([(ip_network("10.0.0.2"), connection(0))]), mtu=100)
    assert dispatcher.dispatch(ip_packet("10.0.0.2", bytes(80)))
    for packet in (
        ip_packet("10.0.0.2", bytes(81)),
        ip_packet("10.0.0.3"),
        ip_packet("::a00:2"),
        b"",
        b"\x60" * 39,
    ):
        assert dispatcher.dispatch(packet) is None
    assert dispatcher.drops == {"too_big": 1, "no_route": 2, "not_ip": 2}
