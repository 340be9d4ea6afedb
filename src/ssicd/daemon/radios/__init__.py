"""A node's software radios, on this machine or on others, and the helper processes that run them."""
