# For `ssicd radio`: a USRP on a machine of its own, with no tunnel and no connection's key.
# ../remote-radios.yaml is its aggregator.
#
# CAUTION: more than -15 dBm at its input can destroy a USRP, and a 20 dBm card gives that at 0.55 m.
# Keep the antennas 2 m apart, and never join them by a cable without 50 dB of attenuation.
version: 1
listen: tcp://0.0.0.0:4756
key_file: keys/roof.key               # from `ssicd keygen`; the aggregator has a copy
receiver: {device: uhd, channel: 1, gain: 40}
