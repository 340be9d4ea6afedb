"""The physical layer of 802.11: from samples to bits, and back. Its inner loops are the C++ in native/phy.

Start at receiver.py and transmitter.py. frames.py defines what the receiver returns. rates.py, ofdm.py,
signal.py and coding.py follow the standard, and plan.py and layout.py describe it to the C++. history.py and
calibration.py let a damaged frame be demodulated again later.

Besides the terms of `ssicd.wifi`: L-SIG and HT-SIG are the legacy and HT signal fields, LTF is a long
training field, MCS a modulation and coding scheme, and STBC space-time block coding. The *payload* is the
SERVICE field and the PSDU. The *decoder's order* of coded bits is that in which the encoder makes them,
before interleaving and before the convolutional code is punctured.
"""
