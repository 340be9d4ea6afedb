"""Soft bits and the codes that protect them. No I/O and no clock."""
