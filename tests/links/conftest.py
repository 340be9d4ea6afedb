import pytest

from ssicd.links.radio import Radio


@pytest.fixture
def listen():
    """Starts a radio thread, and gives it with the list that its frames go to."""
    radios = []

    def listen(config):
        frames = []
        radios.append(Radio("wlan0", config, frames.extend))
        radios[-1].start()
        return radios[-1], frames

    yield listen
    for radio in radios:
        radio.stop()
        radio.join()
