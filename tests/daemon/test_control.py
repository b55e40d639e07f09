import json
import stat
import threading

import pytest
import zmq.auth
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from cu_receiver.cli import keygen
from cu_receiver.daemon.control import Setter, parse_request
from cu_receiver.errors import InputError
from cu_receiver.outputs.subscriber import Subscriber
from tests.daemon import rig
from tests.daemon.rig import (
    ANY_PORT,
    HOP,
    JSON,
    Scripted,
    ToyEstimation,
    ask,
    daemon_for,
    running,
    signs,
    until,
)

STATUS = b'{"command": "status"}'
SET = b'{"command": "set_los_doppler", "los_doppler_hz": %s}'
MALFORMED = [
    [b""], [b"\xff\xfe\0"], [b"[]"], [b"[" * 4000], [b"{}"], [STATUS, STATUS],
    [STATUS + b" " * 5000],
    [b'{"command": ["status"]}'], [b'{"command": "status", "version": 2}'],
    [b'{"command": "set_los_doppler"}'], [SET % b'1, "extra": 1'],
    *([SET % bad] for bad in (b"NaN", b"1e999", b"9" * 400, b"true", b"null", b'"4"', b"400000")),
]  # fmt: skip
REQUESTS = st.fixed_dictionaries(
    {"command": st.sampled_from(["status", "set_los_doppler"]) | JSON},
    optional={"los_doppler_hz": st.floats() | JSON, "version": st.just(1) | JSON},
)


def command(daemon, name, **arguments):
    return ask(daemon.endpoints["control"], json.dumps({"command": name, **arguments}).encode())


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.binary() | REQUESTS.map(lambda request: json.dumps(request).encode()))
def test_any_request_is_refused_in_one_line_or_means_what_it_says(frame):
    try:
        request = parse_request(
            [frame], {"set_los_doppler": Setter("los_doppler_hz", -1e3, 1e3, id)}
        )
    except InputError as error:
        refusal = str(error)
    else:
        refusal, doppler_hz = "", request and request[1]
        assert doppler_hz == json.loads(frame).get("los_doppler_hz")
        assert doppler_hz is None or abs(doppler_hz) <= 1000
    assert refusal.isprintable()


def test_only_a_good_request_reaches_the_estimator(stages):
    go = threading.Event()
    oversampled = Scripted([go.wait, signs(HOP)], live=True, rate_hz=2.5e6)
    daemon = daemon_for(oversampled, control=ANY_PORT)
    endpoint = daemon.endpoints["control"]
    with running(daemon):
        assert ask(endpoint, SET % b"-412.5") == {"version": 1, "ok": True}
        for frames in MALFORMED:
            reply = ask(endpoint, *frames)
            assert (reply["ok"], bool(reply["error"])) == (False, True), frames
        go.set()
        until(lambda: daemon.tally.samples)
        status = ask(endpoint, STATUS)["status"]
    assert (status["los_doppler_hz"], status["samples"]) == (-412.5, HOP)
    assert stages[ToyEstimation].hints == [-412.5]


def test_a_radio_is_retuned_and_its_refusal_is_passed_on():
    def retune(*, frequency_hz=None, gain_db=None):
        if frequency_hz == 27e9:
            raise InputError("outside its range")
        radio.frequency_hz = frequency_hz or radio.frequency_hz
        radio.gain_db = radio.gain_db if gain_db is None else gain_db

    radio = Scripted([], live=True)
    radio.retune, radio.gain_db, radio.offset_hz = retune, 40, 0.0
    daemon = daemon_for(radio, control=ANY_PORT)
    with running(daemon):
        assert command(daemon, "set_gain", gain_db=0)["ok"]
        assert command(daemon, "set_frequency", frequency_hz=2.45e9)["ok"]
        assert command(daemon, "set_frequency", frequency_hz=27e9)["error"] == "outside its range"
        assert "a number" in command(daemon, "set_frequency", frequency_hz=-1)["error"]
        assert "takes gain_db" in command(daemon, "set_gain", frequency_hz=1)["error"]
        status = command(daemon, "status")["status"]
    assert (status["gain_db"], status["frequency_hz"]) == (0, 2.45e9)
    assert [event["kind"] for event in daemon.status.full()["recent_events"]].count("retuned") == 2


def test_a_recording_cannot_be_retuned():
    daemon = daemon_for(Scripted([]), control=ANY_PORT, wait_for_subscriber=True)
    with running(daemon):
        assert "only a radio" in command(daemon, "set_gain", gain_db=3)["error"]


@pytest.fixture
def keys(tmp_path):
    for name in ("daemon", "clients/friend", "stranger"):
        assert CliRunner().invoke(keygen.command, [str(tmp_path / name)]).exit_code == 0
    return tmp_path


def test_curve_admits_only_listed_clients_on_both_endpoints(keys):
    def ask_as(name, timeout_s):
        public, secret = zmq.auth.load_certificate(keys / f"{name}.key_secret")
        server, _ = zmq.auth.load_certificate(keys / "daemon.key")
        curve = {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": server}
        return ask(daemon.endpoints["control"], STATUS, timeout_s=timeout_s, **curve)

    def subscribe_as(name):
        files = {"key_file": keys / f"{name}.key_secret", "server_key_file": keys / "daemon.key"}
        return Subscriber(daemon.endpoints["publish"], **files)

    friend_key = keys / "clients" / "friend.key"
    friend_key.write_text(friend_key.read_text(), encoding="utf-16", newline="\r\n")
    daemon = daemon_for(
        Scripted([samples := signs(HOP)]), control=ANY_PORT, wait_for_subscriber=True,
        curve_key_file=keys / "daemon.key_secret", curve_clients_dir=keys / "clients",
    )  # fmt: skip
    with (
        running(daemon),
        subscribe_as("stranger") as stranger,
        Subscriber(daemon.endpoints["publish"]) as plain,
    ):
        assert ask_as("stranger", 0.4) is None
        assert ask(daemon.endpoints["control"], STATUS, timeout_s=0.4) is None
        assert ask_as("clients/friend", 10)["status"]["samples"] == 0
        with subscribe_as("clients/friend") as friend:
            assert rig.bits_of(rig.to_the_end(friend)) == rig.packed(samples)
        assert stranger.receive(0.1) is plain.receive(0.1) is None


@pytest.mark.parametrize(
    ("key", "clients", "words"),
    [("daemon.key", "clients", "no secret key"), ("daemon.key_secret", "none", r"no \.key file")],
)
def test_keys_that_cannot_work_are_refused(keys, key, clients, words):
    with pytest.raises(InputError, match=words):
        daemon_for(Scripted([]), curve_key_file=keys / key, curve_clients_dir=keys / clients)


def test_a_secret_key_is_private_and_never_overwritten(keys):
    secret = keys / "daemon.key_secret"
    before = secret.read_text()
    assert "exists" in str(CliRunner().invoke(keygen.command, [str(keys / "daemon")]).exception)
    assert (secret.read_text(), stat.S_IMODE(secret.stat().st_mode)) == (before, 0o600)
