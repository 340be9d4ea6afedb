"""The physical layer of 802.11: from samples to bits, and back."""
