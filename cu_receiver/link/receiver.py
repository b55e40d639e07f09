"""The link layer's receiving end: every emitter's soft blocks in, frames and files out."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cu_receiver.link.convolutional import CODE_RATES
from cu_receiver.link.deframer import Decoded, Deframer
from cu_receiver.link.files import ReceivedSymbol
from cu_receiver.link.frames import FRAME_BYTES, VERSION, Body, unseal
from cu_receiver.link.keys import check_key
from cu_receiver.link.layout import layouts
from cu_receiver.link.repeaters import RecentFrames
from cu_receiver.link.results import Frame, LinkReport, LinkTotals, SoftBlocks
from cu_receiver.link.roles import FrameRoles
from cu_receiver.link.storage import Storage
from cu_receiver.link.transfers import SYMBOL_BYTES, Symbol, TransferError
from cu_receiver.waveform import Waveform

# Whoever is on the air must not be able to flood the log.
_PROBLEM_INTERVAL_S = 60.0


class LinkReceiver:
    """With a `key`, only fresh frames that carry its tag count. Files go to `files_dir`, if any.

    With `background_storage`, `push` never waits for the disk, and files show in a later report.
    """

    def __init__(
        self,
        waveform: Waveform,
        *,
        key: bytes | None = None,
        files_dir: Path | None = None,
        background_storage: bool = False,
    ) -> None:
        check_key(key)
        self._waveform = waveform
        self._key = key
        self._storage = Storage(files_dir, only_once=bool(key), background=background_storage)
        self._guard = self._storage.guard
        self._roles = FrameRoles(waveform.modulation, keyed=bool(key))
        self._recent = RecentFrames(waveform.rate_hz)
        self._streams: dict[int, Deframer] = {}
        self._totals: Counter[str] = Counter()
        self._furthest: Body | None = None
        self._sample = 0
        self._quiet_until: dict[str, float] = {}
        self._frames: list[Frame] = []
        self._problems: list[str] = []

    @staticmethod
    def warm_up() -> None:
        """Load or compile the kernels, by decoding one frame."""
        waveform = Waveform()
        bits = layouts(len(waveform.used))[CODE_RATES[0]].arrange(bytes(FRAME_BYTES))
        soft = 1 - 2 * bits.astype(np.float32)
        Deframer(waveform, 0).push(SoftBlocks(emitter_id=0, first_block=0, sample=0, soft=soft))

    def push(self, emitters: Sequence[SoftBlocks]) -> LinkReport:
        """One hop. An emitter that is not listed has gone; if it was the UAV, its pass is over."""
        for emitter_id in self._streams.keys() - {blocks.emitter_id for blocks in emitters}:
            self._forget(emitter_id)
        found = []
        for blocks in emitters:
            if blocks.emitter_id not in self._streams:
                self._streams[blocks.emitter_id] = Deframer(self._waveform, blocks.emitter_id)
            found += self._streams[blocks.emitter_id].push(blocks)
        self._judge(found)
        return self._report()

    def finish(self) -> LinkReport:
        """The end of the input. The report lists the files that are still incomplete."""
        self._judge([frame for stream in self._streams.values() for frame in stream.flush()])
        self._storage.list_incomplete()
        self.close()
        return self._report()

    def close(self) -> None:
        """Wait until all that was heard is stored, and let go of the store."""
        self._storage.close()

    def _forget(self, emitter_id: int) -> None:
        self._judge(self._streams.pop(emitter_id).flush())
        if emitter_id == self._roles.uav_id:
            self._storage.list_incomplete()
        self._roles.forget(emitter_id)
        self._recent.forget(emitter_id)

    def _judge(self, found: list[Decoded]) -> None:
        heard = []
        # In the order of their ends, which is the same however the hops are cut.
        for decoded in sorted(found, key=lambda frame: (frame.end_sample, frame.emitter_id)):
            self._sample = decoded.end_sample
            body, authenticated = unseal(decoded.frame, self._key)
            if self._key and not authenticated:
                self._roles.forged(decoded.emitter_id)
                self._reject(
                    decoded, "its frames do not carry our key: an impostor, or the keys differ"
                )
            elif body.version != VERSION:
                self._reject(decoded, f"its frames are not of version {VERSION} of the air format")
            elif original := self._recent.original_of(decoded):
                self._reject_copy(decoded, original, body)
            elif not self._key or self._guard.admit(body.burst_id, body.sequence):
                self._accept(decoded, body, authenticated)
                heard += self._symbol_of(body, repeated=False)
            else:
                self._reject_repeat(decoded, body)
                # The disk may have lost this symbol the first time, and it is authentic.
                if self._guard.has_admitted(body.burst_id, body.sequence):
                    heard += self._symbol_of(body, repeated=True)
        self._storage.store(heard)

    def _reject(self, decoded: Decoded, reason: str) -> None:
        self._totals["frames_rejected"] += 1
        self._warn(f"emitter {decoded.emitter_id}", reason)

    def _reject_copy(self, copy: Decoded, original: Decoded, body: Body) -> None:
        self._totals.update(frames_rejected=1, frames_repeated=1)
        self._roles.copied(copy, original, body)
        delay_ms = 1e3 * (copy.sample - original.sample) / self._waveform.rate_hz
        subject = f"emitter {copy.emitter_id}, {delay_ms:.2f} ms behind {original.emitter_id}"
        self._warn(subject, "it is a repeater, and its copies are dropped")

    def _reject_repeat(self, decoded: Decoded, body: Body) -> None:
        self._totals.update(frames_rejected=1, frames_repeated=1)
        self._roles.repeated(decoded, body, self._guard.latest_burst_id)
        # With no UAV on the air, the latest burst is most likely its own loop, met after a restart.
        innocent = self._roles.uav_id is None and body.burst_id == self._guard.latest_burst_id
        if decoded.emitter_id != self._roles.uav_id and not innocent:
            self._warn(
                f"emitter {decoded.emitter_id}", "it replays frames that were already received"
            )

    def _accept(self, decoded: Decoded, body: Body, authenticated: bool) -> None:
        self._roles.accepted(decoded, body)
        self._recent.add(decoded)
        if body.burst_id == self._roles.uav_burst_id:  # A repeater may fill the UAV's holes.
            self._count_losses(body)
        elif not self._key:
            self._warn(f"emitter {decoded.emitter_id}", "also sends frames; only a key tells whose")
        self._totals.update(
            frames=1, corrected_bits=decoded.corrected_bits, payload_bytes=SYMBOL_BYTES
        )
        self._frames.append(
            Frame(
                sample=decoded.sample,
                sequence=body.sequence,
                code_rate=decoded.code_rate,
                corrected_bits=decoded.corrected_bits,
                authenticated=authenticated,
                payload=body.payload,
            )
        )

    def _count_losses(self, body: Body) -> None:
        furthest = self._furthest
        if furthest is not None and furthest.burst_id == body.burst_id:
            if body.sequence <= furthest.sequence:
                return
            self._totals["frames_lost"] += body.sequence - furthest.sequence - 1
        self._furthest = body

    def _symbol_of(self, body: Body, *, repeated: bool) -> list[ReceivedSymbol]:
        """Empty if the payload is malformed."""
        try:
            return [ReceivedSymbol(Symbol.unpack(body.payload), body.burst_id, repeated)]
        except TransferError as error:
            self._warn(*error.args)
            return []

    def _warn(self, subject: str, trouble: str) -> None:
        if self._sample >= self._quiet_until.get(trouble, self._sample):
            self._quiet_until[trouble] = self._sample + _PROBLEM_INTERVAL_S * self._waveform.rate_hz
            self._problems.append(f"{subject}: {trouble}")

    def _report(self) -> LinkReport:
        news = self._storage.take_news()
        self._totals["files"] += sum(status.complete for status in news.files)
        for subject, trouble in news.problems:
            self._warn(subject, trouble)
        report = LinkReport(
            frames=tuple(self._frames),
            files=tuple(news.files),
            totals=LinkTotals(**self._totals),
            uav_id=self._roles.uav_id,
            inverted=self._roles.quarter_turns == 2,
            quarter_turns=self._roles.quarter_turns,
            impostor_ids=frozenset(self._roles.impostor_ids),
            repeater_ids=frozenset(self._roles.repeater_ids),
            problems=tuple(self._problems),
            progress=news.progress,
        )
        self._frames, self._problems = [], []
        return report
