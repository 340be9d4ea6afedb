"""The medium access control (MAC) layer of 802.11: the formats of data frames and of aggregates."""
