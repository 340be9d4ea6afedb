"""A node's software radios, on this machine (local) or on others (far), and the processes that run them.

Start with manager.py, which starts and stops them. Each helper process has a module of its own, and a handle
in the parent:

    Process                 Handle      Job
    receiver_process.py     local.py    receives from one radio, which sources.py opens
    backhaul_client.py      far.py      talks to all of a node's far radios
    backhaul_server.py      node.py     in `ssicd radio`, talks to the aggregators

An aggregator is the node that a far radio serves, and the backhaul is the TCP connection between the two.
ssicd.daemon explains the other terms.
"""
