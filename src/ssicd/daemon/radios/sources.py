"""Opens the source of samples that a `receiver` section of the configuration names."""

from collections import Counter

from ssicd.config import model
from ssicd.files.paced import PacedRecording
from ssicd.files.recording import Reading, Recording, open_input
from ssicd.sdr.uhd_source import UhdSource
from ssicd.sdr.zmq_source import ZmqSource
from ssicd.wifi.phy.samples import SampleSource


def open_source(config: model.Receiver, counts: Counter[str]) -> SampleSource:
    """Open a source, which will count its faults in `counts`. Raises SsicdError or OSError if it cannot."""
    if isinstance(config, model.FileReceiver):
        reading = Reading(**config.model_dump(include=set(Reading._fields)))
        return PacedRecording(Recording(open_input(config.path, reading), reading))
    if isinstance(config, model.ZmqReceiver):
        return ZmqSource(config, counts)
    return UhdSource(config, counts)
