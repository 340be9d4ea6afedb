"""The experiments of `ssicd simulate`. Each module has one EXPERIMENT."""

from importlib import import_module

from ssicd.experiments.runner import Experiment

NAMES = (
    "snr",
    "bursts",
    "moving",
    "descrambling",
    "packet-combining",
    "sensitivity",
    "integrity",
    "exchange",
    "backhaul",
    "rate",
    "collisions",
)


def experiment_named(name: str) -> Experiment:
    experiment: Experiment = import_module(f"{__name__}.{name.replace('-', '_')}").EXPERIMENT
    return experiment
