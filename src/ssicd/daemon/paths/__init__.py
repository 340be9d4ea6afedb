"""A running connection and its paths, as the control loop keeps them.

peer.py has the connection, and pair.py one path. callers.py learns the paths that call a listening port. The
decisions that need no I/O are in ssicd.vc: path_use.py, path_size.py and health.py. See docs/networks.md.
"""
