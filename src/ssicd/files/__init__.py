"""Recordings of samples and captures of packets, as they are read from disk and written to it."""
