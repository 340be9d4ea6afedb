"""The 802.11 physical layer (PHY), and as much of its medium access control (MAC) as ssicd needs.

phy/ turns samples into frames and back; start at phy/receiver.py. mac/ has the frame formats, interference/
decodes collisions, rate/ chooses rates, and radiotap.py reads and writes the header that cards in monitor
mode use. This package does no I/O and reads no clock. Numbers such as 17.3.5 are clauses of IEEE 802.11.

Terms, from the inside of a frame outwards:

- MSDU: MAC service data unit, the payload. An A-MSDU is an aggregate of several in one MPDU.
- MPDU: MAC protocol data unit, which is a MAC header, a body and the FCS (frame check sequence, a CRC-32).
- PSDU: PHY service data unit, which is one MPDU, or an aggregate of several (A-MPDU).
- DATA field: the 16 zeros of the SERVICE field and the PSDU, scrambled and then coded.
- PPDU: PHY protocol data unit, all that is on the air: preamble, signal fields and DATA field.

Legacy means 802.11a/g. HT, VHT and HE (high throughput, very high throughput, high efficiency) mean 802.11n,
ac and ax. `ssicd.fec` explains LLR, BCC and LDPC.
"""
