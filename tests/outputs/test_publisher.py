import contextlib
import threading
import time

import pytest
import zmq

from cu_receiver.errors import InputError
from cu_receiver.outputs import publisher as publishing
from cu_receiver.outputs.messages import Message
from cu_receiver.outputs.publisher import Publisher
from cu_receiver.outputs.subscriber import Subscriber

ANY_PORT = "tcp://127.0.0.1:0"
FLOOD = 8000  # More than both ends' queues and the kernel's buffers hold.


def publisher_at(endpoint=ANY_PORT, bytes_endpoint=None, *, lossless):
    made = Publisher(endpoint, bytes_endpoint, None, lossless=lossless, stop=threading.Event())
    return contextlib.closing(made)


def numbered(seqs):
    return [Message({"version": 1, "type": "bits", "seq": seq}, bytes(10_000)) for seq in seqs]


def drain(subscriber, timeout_s=0.5):
    return [m.header["seq"] for m in iter(lambda: subscriber.receive(timeout_s), None)]


@pytest.mark.parametrize("lossless", [False, True])
def test_a_dead_subscriber_is_left_behind_and_sees_its_loss(lossless, monkeypatch):
    monkeypatch.setattr(publishing, "SUBSCRIBER_TIMEOUT_S", 0.3)
    with publisher_at(lossless=lossless) as publisher, Subscriber(publisher.endpoint) as dead:
        publisher.wait_for_subscriber()
        assert len(publisher.send(numbered(range(FLOOD)))) == lossless
        got = drain(dead)
        publisher.send(numbered([FLOOD]))
        assert dead.receive(10).header["seq"] == FLOOD
    assert dead.missed == FLOOD - len(got) > 0


@pytest.mark.parametrize("endpoint", [ANY_PORT, "ipc://socket"])
def test_a_replay_waits_for_a_slow_subscriber_to_the_last_message(endpoint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def replay():
        with closing:
            publisher.wait_for_subscriber()
            publisher.send(numbered(range(FLOOD)))

    closing = publisher_at(endpoint, lossless=True)
    publisher = closing.thing
    with Subscriber(publisher.endpoint) as slow:
        (thread := threading.Thread(target=replay)).start()
        for seq in range(FLOOD):
            assert slow.receive(10).header["seq"] == seq
            if seq % 500 == 0:
                time.sleep(0.05)
    thread.join()


def test_the_bytes_endpoint_sends_bare_payloads():
    with (
        publisher_at(bytes_endpoint=ANY_PORT, lossless=True) as publisher,
        zmq.Context() as context,
        context.socket(zmq.SUB) as socket,
    ):
        socket.subscribe("")
        socket.rcvtimeo = 10_000
        socket.connect(publisher.bytes_endpoint)
        publisher.wait_for_subscriber()
        publisher.send([Message({"type": "frame"}, b"no"), Message({"type": "bits"}, b"yes")])
        assert socket.recv_multipart() == [b"yes"]


def test_a_taken_port_and_a_file_in_the_way_are_refused(tmp_path):
    with publisher_at(lossless=False) as first, pytest.raises(InputError, match="already in use"):
        publisher_at(first.endpoint, lossless=False)
    (tmp_path / "data").write_text("precious")
    with pytest.raises(InputError, match="would replace"):
        publisher_at(f"ipc://{tmp_path / 'data'}", lossless=False)
    assert (tmp_path / "data").read_text() == "precious"
