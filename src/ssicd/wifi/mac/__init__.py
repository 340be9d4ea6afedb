"""The medium access control (MAC) layer of 802.11: the formats of data frames and of aggregates.

framing.py has the data frame, whose payloads each begin with a logical link control (LLC/SNAP) header.
ampdu.py joins and splits aggregates of frames. `ssicd.wifi` explains MSDU, MPDU and PSDU.
"""
