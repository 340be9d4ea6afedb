"""What a running node shows of itself."""
