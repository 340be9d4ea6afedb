"""Radios on other machines, and what they and the aggregator tell each other. No I/O and no clock."""
