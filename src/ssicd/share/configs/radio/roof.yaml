# For `ssicd radio`: a USRP on a machine of its own, with no tunnel and no connection's key.
# ../remote-radios.yaml is its aggregator.
version: 1
listen: tcp://0.0.0.0:4756
key_file: keys/roof.key               # from `ssicd keygen`; the aggregator has a copy
receiver: {device: uhd, channel: 1, gain: 40}
