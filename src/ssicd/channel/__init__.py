"""What the air and other people's transmitters do to a signal. It does no I/O."""
