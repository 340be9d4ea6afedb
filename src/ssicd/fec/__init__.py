"""Forward error correction (FEC): soft bits, and the codes of 802.11 and of ssicd's own frame header.

Start at llr.py, which defines the soft bit, a log-likelihood ratio (LLR). 802.11 uses scrambler.py, the
binary convolutional code (BCC) of convolutional.py, the low-density parity-check (LDPC) codes of ldpc.py
and the cyclic redundancy check (CRC) of crc.py. crc_search.py corrects a few errors with that CRC. bch.py
has the Bose-Chaudhuri-Hocquenghem (BCH) code that protects the header of a virtual connection's (VC) frame.

The decoders' inner loops are the C++ in native/fec. This package does no I/O and reads no clock.
"""
