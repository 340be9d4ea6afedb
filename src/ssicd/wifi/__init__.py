"""The 802.11a/g/n physical layer and as much of its MAC as ssicd needs. No I/O and no clock."""
