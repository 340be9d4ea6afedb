# A vehicle with Wi-Fi and a cellular modem, both behind NAT, and a server somewhere else. UDP pairs
# cross routers; they duplicate, but carry no damaged frames. Each NIC needs its own route to the
# server, such as a default route with its own metric.
#
# The server has one NIC with two pairs, {nic: eth0, port: 4755} and {nic: eth0, port: 4756}. With no
# `peer_endpoint` it learns where the vehicle is.
version: 1
tun:
  name: ssic0
  addresses: [192.168.10.2/24]
nics:
  wlan0: {}
  wwan0: {}
connections:
  - vci: 1
    peer: 192.168.10.1
    subnets: [10.20.0.0/16]           # the network behind the server
    key_file: keys/ab.key
    reorder_ms: 60                    # a little more than the paths' delays differ
    pairs:
      - {nic: wlan0, port: 4755, peer_endpoint: 192.0.2.7:4755}
      - {nic: wwan0, port: 4756, peer_endpoint: 192.0.2.7:4756}
