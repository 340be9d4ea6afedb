"""From the copies of a frame to one packet. No I/O and no clock."""
