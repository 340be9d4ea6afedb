"""The virtual connection: its frame, keys and rules against replay. No I/O and no clock."""
