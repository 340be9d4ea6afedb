# The receiving node of the SSIC paper's testbed: a USRP beside each card turns damaged frames into
# soft bits. The Wi-Fi links must be open (no WPA); the connection's key gives the privacy.
version: 1
tun:
  name: ssic0
  addresses: [192.168.10.2/24]
nics:
  wlan0:
    mac: 02:00:00:00:0b:01            # what the sender addresses; needed if the card is not there
    receiver: {device: uhd, args: serial=31A0B1C, channel: 1, gain: 40}
  wlan1:
    mac: 02:00:00:00:0b:02
    receiver: {device: uhd, args: serial=31A0B2D, channel: 8, gain: 40}
connections:
  - vci: 1
    peer: 192.168.10.1
    key_file: keys/ab.key
    pairs:
      - {nic: wlan0, peer_mac: 02:00:00:00:0a:01}
      - {nic: wlan1, peer_mac: 02:00:00:00:0a:02}
