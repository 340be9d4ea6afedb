"""Software radios: the loop that turns a source of samples into frames."""
