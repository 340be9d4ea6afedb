"""Retransmission and parity within a deadline, on paths that lose in bursts and in crowded air.

Start with experiment.py. trial.py runs the daemon's own repair at both ends of a connection, in simulated
time, and media.py has what lies between them.
"""

from ssicd.experiments.repair.experiment import EXPERIMENT

__all__ = ["EXPERIMENT"]
