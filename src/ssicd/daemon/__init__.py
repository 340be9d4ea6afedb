"""The running node: its event loop, wiring, state and status."""
