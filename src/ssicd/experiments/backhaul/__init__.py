"""The experiment on what far radios must send to their aggregator."""

from ssicd.experiments.backhaul.experiment import EXPERIMENT

__all__ = ["EXPERIMENT"]
