import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

from cu_receiver import channel
from cu_receiver.link.results import FileStatus, Frame, LinkReport, LinkTotals
from cu_receiver.outputs.messages import TOPICS, MessageStream
from cu_receiver.outputs.metrics import JAMMER_METRICS, LABELLED_METRICS, METRICS
from cu_receiver.report import Event, EventKind, JammerKind
from cu_receiver.waveform import Waveform
from tests.outputs.reports import jammer_of, report_of, run_of

DOCS = Path(__file__).parents[2] / "docs" / "messages.md"
PATH = channel.Path(doppler_hz=412.7, delay_samples=1.31, gain=0.62 - 0.4j)
OUTDOORS = {"doppler_spread_hz": 80.0, "scattered_share": 0.2, "distortion_db": -25.0}
UAV = channel.Emitter(id=0, role=channel.Role.UAV, paths=(PATH,), power=1.0, **OUTDOORS)


def strict(message):
    return json.loads(message.json, parse_constant=pytest.fail)


def one_of_everything():
    frame = Frame(
        sample=5, sequence=1, code_rate="1/2", corrected_bits=2, authenticated=True, payload=b"hi"
    )
    file = FileStatus(
        name="a\n\udc80", size_bytes=2, sha256="ab", complete=True, missing_bytes=0, path=Path("a")
    )
    link = LinkReport(frames=(frame,), files=(file,), totals=LinkTotals(frames=1, payload_bytes=64))
    report = report_of(
        bits=[run_of(np.ones((2000, 16)))],
        events=[Event(sample=0, kind=EventKind.LOCK, message="found")],
        emitters=[UAV],
        link=link,
        interference=[jammer_of("sweep", 100.0, duty=0.5, cancelled_db=31.0)],
    )
    return MessageStream(Waveform()).report(report)


@pytest.mark.parametrize("unused", range(9))
def test_payloads_join_into_the_packed_bits(unused):
    rng = np.random.default_rng(unused)
    waveform = Waveform(unused=tuple(range(unused)))
    stream, messages, sent, block = MessageStream(waveform), [], [], 0
    for _ in range(50):
        bits = rng.integers(0, 2, (rng.integers(0, 6), waveform.bits_per_block))
        locked = bool(rng.integers(2))
        messages += stream.report(report_of(bits=[run_of(bits, block, locked=locked)]))
        sent.append(bits * locked)
        block += len(bits)
    runs = [each for each in messages + stream.finish() if each.topic == "bits"]

    assert b"".join(run.payload for run in runs) == np.packbits(np.concatenate(sent)).tobytes()
    assert [run.header["seq"] for run in runs] == list(range(len(runs)))
    for run in map(strict, runs):
        first_bit = run["first_block"] * run["bits_per_block"]
        assert 8 * run["byte_offset"] + run["carried_bits"] == first_bit
        assert run["sdnr_db"] == (12 if run["locked"] else None)


def test_each_topic_carries_its_report():
    messages = {message.topic: message for message in one_of_everything()}
    assert set(messages) == set(TOPICS)
    for topic, message in messages.items():
        assert strict(message).items() >= {"version": 1, "type": topic, "seq": 0}.items()
        assert b"\n" not in message.json
    (emitter,) = strict(messages["channel"])["emitters"]
    assert emitter.items() >= {"role": "uav", "modulation": "bpsk", **OUTDOORS}.items()
    assert emitter["paths"] == [
        {"doppler_hz": 412.7, "drift_hz_per_s": 0, "delay_samples": 1.31, "gain": [0.62, -0.4]}
    ]
    assert messages["stats"].header["throughput_bps"] == 500_000
    assert messages["stats"].header["goodput_bps"] == 8000
    (sweep,) = strict(messages["stats"])["interference"]
    assert json.dumps(sweep) in DOCS.read_text()
    assert messages["frame"].payload == b"hi"


@pytest.mark.parametrize(("files", "status"), [(1, 0), (0, 1)])
def test_a_file_from_repeated_frames_alone_is_a_success(files, status):
    stream = MessageStream(Waveform())
    stream.report(report_of(link=LinkReport(totals=LinkTotals(frames_rejected=9, files=files))))
    assert stream.tally.exit_status == status


def test_odd_numbers_become_strict_json():
    report = report_of(
        np.int64(0), snr_db=math.nan, sjr_db=np.float32("inf"), estimated_ber=np.float32(0.5),
        input_power=0.0,
    )  # fmt: skip
    stats = [strict(message) for message in MessageStream(Waveform()).report(report)][-1]
    assert [stats[key] for key in ("snr_db", "sjr_db", "input_power_db")] == [None] * 3
    assert stats["estimated_ber"] == 0.5


def test_short_hops_share_a_stats_message_and_none_is_left_out():
    stream = MessageStream(Waveform())
    messages = [
        m for hop in range(10) for m in stream.report(report_of(5000 * hop, 5000 * hop + 5000))
    ]
    messages += stream.finish()
    assert [m.header["sample"] for m in messages if m.topic == "stats"] == [20_000, 40_000, 50_000]
    assert messages[-1].header["kind"] == "end"


def test_the_docs_name_every_key_event_and_metric():
    keys = {key for m in one_of_everything() for key in re.findall(r'"(\w+)":', m.json.decode())}
    metrics = METRICS | LABELLED_METRICS | JAMMER_METRICS
    documented = set(re.findall(r"`(\w+)`", DOCS.read_text()))
    assert {*keys, *EventKind, *JammerKind, *metrics} - documented == set()
