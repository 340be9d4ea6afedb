"""The experiment on choosing rates, with the selectors that ssicd is compared with."""

from ssicd.experiments.rate.experiment import EXPERIMENT

__all__ = ["EXPERIMENT"]
