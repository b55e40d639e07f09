"""Turns reports into the messages of docs/messages.md, for ZeroMQ and the diagnostics file."""

import json
import operator
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cu_receiver.channel import Channel
from cu_receiver.link.results import LinkReport
from cu_receiver.outputs.jammers import as_entry, uav_power
from cu_receiver.outputs.tally import Tally
from cu_receiver.report import Bits, Report
from cu_receiver.support.arrays import Bytes
from cu_receiver.support.decibels import reported_db
from cu_receiver.waveform import Waveform

VERSION = 1
TOPICS = ("bits", "channel", "stats", "event", "frame", "file")
ON_DEMAND_TOPICS = ("status", "spectrum", "constellation")
"""Paced by the wall clock, and sent only while someone subscribes to them by name."""
# A wide link has hundreds of hops a second. Nobody reads that many, and JSON is not free.
STATS_INTERVAL_S = 0.03

Header = dict[str, Any]

_ENCODER = json.JSONEncoder(
    allow_nan=False, check_circular=False, separators=(",", ":"), default=lambda x: x.item()
)


def to_json(value: object) -> bytes:
    """Strict JSON on one line: NaN and infinity become null."""
    try:
        text = _ENCODER.encode(value)
    except ValueError:
        loose = json.dumps(value, default=_ENCODER.default)
        text = _ENCODER.encode(json.loads(loose, parse_constant=lambda _: None))
    return text.encode()


@dataclass(frozen=True)
class Message:
    header: Header
    payload: bytes = b""

    @property
    def topic(self) -> str:
        return str(self.header["type"])

    @cached_property
    def json(self) -> bytes:
        return to_json(self.header)


class MessageStream:
    """Numbers the messages of one run. `more_stats` gives further keys for each `stats`."""

    def __init__(self, waveform: Waveform, more_stats: Callable[[], Header] = dict) -> None:
        self.tally = Tally()
        self.stats: Header = {}
        """The latest `stats` header."""
        self._waveform = waveform
        self._more_stats = more_stats
        self._seq = dict.fromkeys(TOPICS + ON_DEMAND_TOPICS, 0)
        self._sample = 0
        self._next_block = 0
        self._byte_offset = 0
        self._spare_bits: Bytes = np.zeros(0, np.uint8)
        self._unsummarised: Report | None = None
        self._counts_at_stats = (0, 0, 0)

    def report(self, report: Report) -> list[Message]:
        self.tally.add(report)
        self._sample = report.end_sample
        messages = [
            self.message("event", event.sample, {"kind": event.kind, "message": event.message})
            for event in report.events
        ]
        messages += [self._bits(run) for run in report.bits if len(run.soft)]
        if report.link is not None:
            messages += self._link(report.link)
        self._unsummarised = report
        samples = self.tally.samples - self._counts_at_stats[0]
        if report.events or samples >= STATS_INTERVAL_S * self._waveform.rate_hz:
            messages += self._summarise(report)
        return messages

    def event(self, kind: str, text: str) -> Message:
        """An event that comes from the program and not from the signal."""
        return self.message("event", self._sample, {"kind": kind, "message": text})

    def finish(self) -> list[Message]:
        """The last bits padded to a byte, the final totals, and the event `end`."""
        messages = []
        if spare := len(self._spare_bits):
            header = self._bits_header(self._next_block, 0, locked=False)
            payload = self._pack(np.zeros(8 - spare, np.uint8))
            messages.append(self.message("bits", self._sample, header, payload))
        if self._unsummarised is not None:
            messages += self._summarise(self._unsummarised)
        return [*messages, self.event("end", "the stream has ended")]

    def message(self, topic: str, sample: int, body: Header, payload: bytes = b"") -> Message:
        """The next of its topic. Each topic belongs to one thread at a time."""
        seq = self._seq[topic]
        self._seq[topic] += 1
        envelope = {"version": VERSION, "type": topic, "seq": seq, "sample": sample}
        return Message(envelope | body, payload)

    def _bits(self, run: Bits) -> Message:
        header = self._bits_header(run.first_block, len(run.soft), locked=run.locked)
        if run.locked:
            header["sdnr_db"] = round(float(run.sdnr_db.sum()) / len(run.sdnr_db), 2)
        self._next_block = run.first_block + len(run.soft)
        return self.message("bits", run.sample, header, self._pack(run.hard.ravel()))

    def _bits_header(self, first_block: int, blocks: int, *, locked: bool) -> Header:
        return {
            "first_block": first_block,
            "blocks": blocks,
            "bits_per_block": self._waveform.bits_per_block,
            "modulation": self._waveform.modulation,
            "locked": locked,
            "sdnr_db": None,
            "byte_offset": self._byte_offset,
            "carried_bits": len(self._spare_bits),
        }

    def _pack(self, bits: Bytes) -> bytes:
        """Whole bytes only. Bits left over lead the next payload, so that payloads join up."""
        if len(self._spare_bits):
            bits = np.concatenate([self._spare_bits, bits])
        whole = len(bits) // 8
        self._spare_bits = bits[8 * whole :].copy()
        self._byte_offset += whole
        return np.packbits(bits[: 8 * whole]).tobytes()

    def _link(self, link: LinkReport) -> Iterator[Message]:
        for frame in link.frames:
            body: Header = {
                "sequence": frame.sequence,
                "code_rate": frame.code_rate,
                "corrected_bits": frame.corrected_bits,
                "authenticated": frame.authenticated,
            }
            yield self.message("frame", frame.sample, body, frame.payload)
        for file in link.files:
            body = {
                "transfer_id": file.transfer_id,
                "name": file.name,
                "size_bytes": file.size_bytes,
                "sha256": file.sha256,
                "complete": file.complete,
                "missing_bytes": file.missing_bytes,
                "path": file.path and str(file.path),
            }
            yield self.message("file", self._sample, body)
        for problem in link.problems:
            yield self.event("problem", problem)

    def _summarise(self, report: Report) -> list[Message]:
        self._unsummarised = None
        stats = self.message("stats", report.end_sample, self._stats(report) | self._more_stats())
        self.stats = stats.header
        return [self.message("channel", report.channel.sample, _channel(report.channel)), stats]

    def _stats(self, report: Report) -> Header:
        tally, quality, link = self.tally, report.quality, self.tally.link
        counts = (tally.samples, tally.locked_bits, 8 * link.payload_bytes if link else 0)
        samples, bits, good_bits = map(operator.sub, counts, self._counts_at_stats)
        self._counts_at_stats = counts
        per_second = self._waveform.rate_hz / max(samples, 1)
        body: Header = {
            "time_s": report.end_sample / self._waveform.rate_hz,
            "interval_s": samples / self._waveform.rate_hz,
            "state": quality.state,
            "throughput_bps": round(bits * per_second),
            "blocks": tally.blocks,
            "locked_blocks": tally.locked_blocks,
            "snr_db": quality.snr_db,
            "jammer": quality.jammer,
            "sjr_db": quality.sjr_db,
            "interference": [as_entry(each, uav_power(report)) for each in quality.interference],
            "antennas": quality.antennas,
            "live_antennas": quality.live_antennas,
            "estimated_ber": quality.estimated_ber,
            "carrier_error_hz": quality.carrier_error_hz,
            "clock_error_ppm": quality.clock_error_ppm,
            "input_power_db": reported_db(quality.input_power),
            "clipped_fraction": quality.clipped_fraction,
        }
        if link is not None:
            body["goodput_bps"] = round(good_bits * per_second)
            body["frames"] = link.frames
            body["frames_lost"] = link.frames_lost
            body["frames_rejected"] = link.frames_rejected
            body["corrected_bits"] = link.corrected_bits
            body["payload_bytes"] = link.payload_bytes
            body["files"] = link.files
        return body


def as_event(message: Message) -> Header | None:
    """An `event` or a `file` message as a line in a list of events, dated now."""
    header = message.header
    if message.topic == "event":
        return {"time": time.time(), "kind": header.get("kind"), "message": header.get("message")}
    if message.topic == "file":
        fate = "has arrived" if header.get("complete") else "is incomplete"
        return {"time": time.time(), "kind": "file", "message": f"{header.get('name')} {fate}"}
    return None


def _channel(channel: Channel) -> Header:
    emitters = [
        {
            "id": emitter.id,
            "role": emitter.role,
            "power_db": reported_db(emitter.power),
            "clock_ppm": emitter.clock_ppm,
            "modulation": emitter.modulation,
            "doppler_spread_hz": emitter.doppler_spread_hz,
            "scattered_share": emitter.scattered_share,
            "distortion_db": emitter.distortion_db,
            "paths": [
                {
                    "doppler_hz": path.doppler_hz,
                    "drift_hz_per_s": path.drift_hz_per_s,
                    "delay_samples": path.delay_samples,
                    "gain": [path.gain.real, path.gain.imag],
                }
                for path in emitter.paths
            ],
        }
        for emitter in channel.emitters
    ]
    noise_db = reported_db(channel.noise_power)
    return {"emitters": emitters, "noise_power_db": noise_db, "tones_hz": list(channel.tones_hz)}
