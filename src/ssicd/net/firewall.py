"""The guard's nftables table. It does what routes cannot, and holds what a stranger's routing rule lets by.

A chain's `accept` only ends this table's part. The machine's own firewall still has its say.
"""

from collections.abc import Iterable, Iterator, Mapping
from ipaddress import IPv4Address, IPv6Address

from ssicd.config.values import IpNetwork
from ssicd.net.claims import Claims
from ssicd.net.marks import INSIDE, OUTSIDE, TUNNELS
from ssicd.net.surroundings import Surroundings

_PROTOCOLS = {4: "ip", 6: "ip6"}
_CAME_BY_TUNNEL = 115  # a conntrack label, since multi-WAN set-ups overwrite a connection's mark
_FIRST_CLIENT_PORT = 32768  # Linux takes the ports of outgoing connections from here on

_NEIGHBOUR_DISCOVERY = "icmpv6 type { 133-137 } ip6 hoplimit 255 accept"
_QUERY = "meta l4proto { tcp, udp } th dport 53"
_CLAMP = "tcp option maxseg size set rt mtu"  # which only ever lowers it
_NO_CALL = "tcp flags & (syn | ack) != syn"


def table(name: str, device: str, claims: Claims, around: Surroundings) -> str:
    """The table, in nft's language. `device` is the name of the TUN device."""
    verdicts = dict.fromkeys(claims.networks if claims.has_subnets else (), True)
    verdicts |= dict.fromkeys([*claims.excluded, *around.plugged], False)
    lines = []
    for version in _PROTOCOLS:
        address = f"type ipv{version}_addr"
        fixed = f"{address}; flags constant"  # which gets a quicker kind of table
        services = [
            f"{one.address} . {one.port}" for one in claims.services if one.address.version == version
        ]
        own = {one for one in claims.addresses if one.version == version}
        hosts = {one for one in claims.hosts if one.version == version}
        excluded = dict.fromkeys(claims.excluded, True)
        lines += [
            _set(f"own{version}", fixed, own),
            _set(f"hosts{version}", fixed, hosts),
            _set(f"inner{version}", fixed, own | hosts),
            _set(f"claimed{version}", f"{address}; flags interval", _ranges(version, verdicts)),
            _set(f"excluded{version}", f"{address}; flags interval", _ranges(version, excluded)),
            _set(f"services{version}", f"{address} . inet_service", services),
            _set(f"routed_for{version}", "type ifname", map(_quoted, around.routed_for[version])),
        ]
    chains = _host_chains(_quoted(device), claims)
    if claims.has_subnets:  # only then is connection tracking needed, which costs time for each packet
        chains |= _subnet_chains(_quoted(device))
    if claims.name_servers:
        chains |= _name_chains(_quoted(device), claims)
    for chain, rules in chains.items():
        lines += [f"chain {chain} {{", *(line for rule in rules for line in _in_both_versions(rule)), "}"]
    return "\n".join([f"table inet {name} {{", *lines, "}\n"])


def _host_chains(device: str, claims: Claims) -> dict[str, list[str]]:
    arrive = [
        "type filter hook prerouting priority raw",
        f"iifname {device} accept",
        'iifname "lo" accept',
        "%ip saddr @inner%v goto stranger",
        "%ip daddr @own%v goto for_own",
    ]
    for_own = [
        "meta nfproto ipv%v iifname != @routed_for%v goto stranger",
        "%ip saddr @claimed%v goto stranger",
    ]
    # A LAN's router may happen to have the peer's address, and the paths must work there too.
    stranger = [
        _NEIGHBOUR_DISCOVERY,
        "udp sport 67 udp dport 68 accept",
        f"socket mark {OUTSIDE} accept",
        "counter drop",
    ]
    exempt = [
        f"meta mark {OUTSIDE} accept",
        f"oifname {device} accept",
        'oifname "lo" accept',
        _NEIGHBOUR_DISCOVERY,
    ]
    own_source = "%ip saddr @own%v oifname != @routed_for%v counter drop"
    leave = [
        "type filter hook postrouting priority srcnat - 1",
        *exempt,
        "%ip daddr @hosts%v counter drop",
        own_source,
        f"oifgroup {TUNNELS} accept",
    ]
    if claims.has_names:
        leave += [f"{_QUERY} %ip daddr != @excluded%v jump query"]
    if claims.has_subnets:
        leave += ["%ip daddr @claimed%v jump exceptions", "%ip daddr @claimed%v counter drop"]
    query = ["meta iif 0 counter drop"]  # which is this machine's own
    if claims.has_default:
        query += [f"iifgroup != {TUNNELS} meta nfproto ipv%v oifname != @routed_for%v counter drop"]
    translated = ["type filter hook postrouting priority srcnat + 1", *exempt, own_source]
    # A host behind this one may ignore the ICMP errors that tell it of the tunnel's MTU.
    clamp = [
        "type filter hook forward priority mangle",
        *(f"{end} {device} tcp flags & syn == syn {_CLAMP}" for end in ("iifname", "oifname")),
    ]
    return {
        "stranger": stranger,
        "for_own": for_own,
        "arrive": arrive,
        "clamp": clamp,
        "query": query,
        "leave": leave,
        "translated": translated,
    }


def _subnet_chains(device: str) -> dict[str, list[str]]:
    """The routing rules let all pass that is sent from an uplink's address. These let only answers pass."""
    exceptions = [
        f"meta mark {OUTSIDE} accept",
        _NEIGHBOUR_DISCOVERY,
        "ip daddr { 224.0.0.0/4, 255.255.255.255 } accept",
        "ip6 daddr { fe80::/10, ff00::/8 } accept",
        "meta iif != 0 return",
        f"ct label {_CAME_BY_TUNNEL} return",
        "ct direction reply accept",
        f"tcp sport < {_FIRST_CLIENT_PORT} {_NO_CALL} accept",  # the call came before the tracking began
        "udp sport 68 udp dport 67 accept",
        "%ip daddr . tcp dport @services%v accept",
    ]
    note = [
        "type filter hook prerouting priority mangle - 1",
        f"iifname {device} ct direction original ct label set {_CAME_BY_TUNNEL}",
        f"iifname {device} fib daddr type local meta mark set {INSIDE}",  # for rp_filter
        f"iifgroup {TUNNELS} accept",
        'iifname "lo" accept',
        f"ct label {_CAME_BY_TUNNEL} accept",
        # A forwarded port, such as a container's, answers from the uplink's address too.
        f"ct direction reply ct status dnat %ip daddr @claimed%v meta mark set {OUTSIDE}",
        # A connection that a program had opened before the start must not pass for a call.
        f"ct state new tcp dport >= {_FIRST_CLIENT_PORT} {_NO_CALL} %ip saddr @claimed%v counter drop",
    ]
    steer = [
        "type route hook output priority mangle - 1",
        f"oifgroup {TUNNELS} accept",
        'oifname "lo" accept',
        "%ip daddr @claimed%v jump exceptions",
        f"%ip daddr @claimed%v meta mark set {INSIDE}",
    ]
    cross = [
        "type filter hook forward priority filter",
        f"iifgroup {TUNNELS} accept",
        "ct status dnat accept",
        "%ip saddr @claimed%v counter drop",
    ]
    return {"exceptions": exceptions, "note": note, "steer": steer, "cross": cross}


def _name_chains(device: str, claims: Claims) -> dict[str, list[str]]:
    """A query to a stub on this machine is left alone. The stub's own queries then come here."""
    # nft 1.0.6 has no name for this priority in the output hook.
    divert = ["type nat hook output priority -101", 'oifname "lo" accept', f"meta mark {OUTSIDE} accept"]
    readdress = ["type nat hook postrouting priority srcnat - 1"]
    for server, source in claims.name_servers.items():
        protocol = _PROTOCOLS[server.version]
        divert += [f"meta nfproto ipv{server.version} {_QUERY} dnat {protocol} to {server}"]
        readdress += [
            f"oifname {device} meta iif 0 {protocol} daddr {server} {_QUERY} snat {protocol} to {source}"
        ]
    return {"divert": divert, "readdress": readdress}


def _in_both_versions(rule: str) -> list[str]:
    """In a rule, %ip stands for `ip` and `ip6`, and %v for 4 and 6. No interface has a % in its name."""
    if "%" not in rule:
        return [rule]
    return [rule.replace("%ip", ip).replace("%v", str(version)) for version, ip in _PROTOCOLS.items()]


def _quoted(interface: str) -> str:
    return f'"{interface}"'


def _set(name: str, kind: str, members: Iterable[object]) -> str:
    elements = ", ".join(sorted(map(str, members)))
    return (
        f"set {name} {{ {kind}; elements = {{ {elements} }}; }}" if elements else f"set {name} {{ {kind}; }}"
    )


def _ranges(version: int, verdicts: Mapping[IpNetwork, bool]) -> Iterator[str]:
    """The ranges of addresses for which the narrowest network that holds them has the verdict True."""
    edges: dict[int, bool] = {}  # the verdict from each address on, in rising order
    around: list[tuple[int, bool]] = []  # the end and the verdict of each network that is still open

    def close_until(address: int) -> None:
        while around and around[-1][0] <= address:
            end, _ = around.pop()
            edges[end] = bool(around) and around[-1][1]

    networks = [(int(one.network_address), one.prefixlen, one) for one in verdicts if one.version == version]
    for start, _, network in sorted(networks):
        close_until(start)
        edges[start] = verdicts[network]
        around.append((start + network.num_addresses, verdicts[network]))
    close_until(1 << 128)
    kind, first = IPv4Address if version == 4 else IPv6Address, None
    for address, verdict in edges.items():
        if verdict and first is None:
            first = address
        elif not verdict and first is not None:
            yield f"{kind(first)}-{kind(address - 1)}"
            first = None
