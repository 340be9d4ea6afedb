"""Recovers frames that other frames have overlapped on the air.

zigzag/ decodes such collisions. rationed.py runs it over a whole recording, within a budget of work. The
daemon runs it through `ssicd.aggregate.separation` instead, and only for missing packets.
"""
