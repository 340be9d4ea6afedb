"""Other signals that overlap a frame, and how to get it out from under them."""
