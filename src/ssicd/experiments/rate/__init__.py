"""The experiment on choosing rates, with the selectors that ssicd is compared with.

Start with experiment.py. trace.py is the changing channel, baselines.py has three well-known selectors, and
smartpilot.py models SmartPilot, whose way of measuring the channel ssicd uses too.
"""

from ssicd.experiments.rate.experiment import EXPERIMENT

__all__ = ["EXPERIMENT"]
