"""The experiment on what radios on other machines must send to their aggregator.

Start with experiment.py. network.py joins the radios and the aggregator in one process.
"""

from ssicd.experiments.backhaul.experiment import EXPERIMENT

__all__ = ["EXPERIMENT"]
