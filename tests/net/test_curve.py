import contextlib
import socket
import threading
from collections import Counter

import pytest
import zmq

from ssicd.errors import SsicdError
from ssicd.net import curve
from ssicd.net.curve import AggregatorEnd, RadioEnd
from ssicd.testbed.nodes import wait_until

KEY = bytes(range(32))


@pytest.fixture
def radio():
    with contextlib.closing(RadioEnd("tcp://127.0.0.1:*", KEY, 1000, Counter())) as end:
        end.address = end.sockets[1].last_endpoint.decode()
        yield end


def relay(listener, address, seen, withhold_end):
    """Passes bytes both ways, and notes them. It can hide the last part of a long message."""
    near = listener.accept()[0]
    far = socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])))

    def pump(source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(4096):
                if not (withhold_end and len(seen) > 200_000):
                    seen.extend(data)
                    sink.sendall(data)

    threading.Thread(target=pump, args=(near, far), daemon=True).start()
    pump(far, near)


def greeted(radio, withhold_end=False):
    listener, seen = socket.create_server(("127.0.0.1", 0)), bytearray()
    threading.Thread(target=relay, args=(listener, radio.address, seen, withhold_end), daemon=True).start()
    aggregator = AggregatorEnd(f"tcp://127.0.0.1:{listener.getsockname()[1]}", KEY, 1000, Counter())
    heard = []
    wait_until(
        lambda: aggregator.send(b"plain words") * 0 or heard.extend(radio.receive()) or heard, "a message"
    )
    return aggregator, heard[0][0], seen


def test_messages_are_encrypted(radio):
    aggregator, name, seen = greeted(radio)
    radio.send(name, b"more plain words")
    wait_until(lambda: aggregator.receive() == [b"more plain words"], "the answer")
    assert b"CURVE" in seen and b"plain" not in seen
    aggregator.close()


def test_knowing_the_radios_public_key_is_not_enough(radio):
    with zmq.Context.instance().socket(zmq.DEALER) as stranger:
        stranger.linger, stranger.curve_serverkey = 0, curve._key_pair(KEY, "radio")[0]
        stranger.curve_publickey, stranger.curve_secretkey = zmq.curve_keypair()
        stranger.connect(radio.address)
        stranger.send(b"let me in")
        heard = []
        wait_until(lambda: heard.extend(radio.receive()) or radio._counts["wrong_key"], "the refusal")
    assert not heard


def test_a_message_without_end_is_noticed(radio):
    aggregator, name, _ = greeted(radio, withhold_end=True)
    radio.sockets[1].send_multipart([name, *[bytes(900)] * 400])
    with pytest.raises(SsicdError, match="without end"):
        wait_until(aggregator.inspect, "the alarm", 10)
    aggregator.close()


def test_a_name_that_is_slow_to_look_up_delays_no_other_radio(radio, monkeypatch):
    answer, counts = threading.Event(), Counter()

    def look_up(host):
        if host == "slow":
            answer.wait()
            raise socket.gaierror
        return "127.0.0.1"

    monkeypatch.setattr(socket, "gethostbyname", look_up)
    slow, quick = (
        AggregatorEnd(radio.address.replace("127.0.0.1", host), KEY, 1000, counts)
        for host in ("slow", "quick")
    )
    wait_until(lambda: quick.inspect() or quick.send(b"hello") * 0 or list(radio.receive()), "a message")
    answer.set()
    wait_until(lambda: counts["unknown_host"], "the count")
    slow.close(), quick.close()
