"""Channel models, the emulated air and experiments."""
