"""The second stage: a hop in, the UAV's bits and the diagnostics out."""

from dataclasses import dataclass

import numpy as np

from cu_receiver.arrays import Array, Floats
from cu_receiver.channel import Role
from cu_receiver.detection.detectors import detect
from cu_receiver.detection.response import EMITTERS
from cu_receiver.estimation.estimator import Estimate
from cu_receiver.link.results import LinkReport, SoftBlocks
from cu_receiver.receiver.blocks import BlockClock, Span, runs
from cu_receiver.receiver.describing import (
    describe_channel,
    describe_paths,
    foreign_tones,
    unshifted,
)
from cu_receiver.receiver.estimating import Hop
from cu_receiver.receiver.roles import Roles
from cu_receiver.receiver.watch import Watch
from cu_receiver.report import Bits, Report
from cu_receiver.settings import Settings

_LEAST_SDNR = 1e-3  # stands for zero, which has no logarithm


@dataclass(frozen=True, eq=False)
class _Detected:
    """Indexed by the emitter's slot first, and by the window's column last."""

    soft: Floats
    sdnr: Floats
    present: Array


class DetectionStage:
    def __init__(self, settings: Settings, *, background_storage: bool = False) -> None:
        """With `background_storage` only the last hop waits for the disk, and files come later."""
        self._settings, self._period = settings, settings.waveform.block_samples
        self._used = settings.waveform.used if settings.waveform.unused else slice(None)
        self._roles, self._watch = Roles(settings.waveform.rate_hz), Watch(settings)
        self._uav_clock: BlockClock | None = None
        self._clocks: dict[int, BlockClock] = {}
        self._link_report: LinkReport | None = None
        self._link = None
        if settings.framed:
            from cu_receiver.link.receiver import LinkReceiver

            self._link = LinkReceiver(
                settings.waveform,
                key=settings.key,
                files_dir=settings.files_dir,
                background_storage=background_storage,
            )

    def close(self) -> None:
        """Store what was heard, and let go of the link layer's files. The last hop does it too."""
        if self._link:
            self._link.close()

    def process(self, hop: Hop) -> Report:
        estimate, settings = hop.estimate, self._settings
        tracks, sample = estimate.air.tracks, estimate.middle_sample
        heard = [tracks[slot] for slot in estimate.heard_slots]
        paths = describe_paths(heard, sample, settings)
        paths = unshifted(paths, hop.shift_hz, sample - hop.first_sample, settings.waveform.rate_hz)
        roles = self._roles.assign(paths, sample, hop.hint, self._link_report)
        detected = self._detect(estimate, self._uav_slot(estimate, roles))
        if self._link:
            self._link_report = self._deframe(estimate, detected)
            roles = self._roles.assign(paths, sample, hop.hint, self._link_report)
        bits = self._uav_bits(hop, detected, self._uav_slot(estimate, roles))
        channel = describe_channel(estimate.air, sample, paths, roles, hop.shift_hz, settings)
        quality, events = self._watch.update(
            hop,
            bits,
            channel,
            _jamming(estimate, detected, roles),
            sum(power for _, power in foreign_tones(estimate.air, hop.shift_hz, settings)),
            None if self._link else self._roles.doubt(roles),
        )
        return Report(
            sample=estimate.sample,
            end_sample=estimate.end_sample,
            bits=bits,
            channel=channel,
            quality=quality,
            events=events,
            link=self._link_report,
        )

    @staticmethod
    def _uav_slot(estimate: Estimate, roles: dict[int, Role]) -> int | None:
        tracks = estimate.air.tracks
        return next((s for s, track in enumerate(tracks) if roles.get(track.id) is Role.UAV), None)

    def _detect(self, estimate: Estimate, uav: int | None) -> _Detected:
        tentative = estimate.decisions
        if not estimate.heard_slots:
            return _Detected(
                tentative.soft, tentative.present, np.zeros_like(tentative.present, bool)
            )
        decisions, sdnr = detect(
            self._settings.detector, estimate.window.ofdm, estimate.response, estimate.samples,
            tentative, estimate.air.noise_power, uav,
        )  # fmt: skip
        heard = np.array([[slot in estimate.heard_slots] for slot in range(EMITTERS)])
        return _Detected(decisions.soft, sdnr, (tentative.present > 0) & heard)

    def _rows(self, detected: _Detected, slot: int, span: Span) -> tuple[Floats, Array]:
        """The span's soft values, a row a block, and which blocks were received."""
        good = detected.present[slot, span.columns] & span.intact
        soft = detected.soft[slot, self._used, span.columns].T.copy()
        soft[~good] = 0
        return soft, good

    def _deframe(self, estimate: Estimate, detected: _Detected) -> LinkReport:
        assert self._link
        tracks, streams = estimate.air.tracks, []
        self._clocks = {
            track.id: self._clocks.get(track.id) or BlockClock(estimate.sample, self._period)
            for track in tracks
        }
        for slot, track in enumerate(tracks):
            span = self._clocks[track.id].take(estimate, track)
            soft, _ = self._rows(detected, slot, span)
            streams.append(
                SoftBlocks(
                    emitter_id=track.id,
                    first_block=span.first_block,
                    sample=round(span.sample),
                    soft=soft,
                )
            )
        report = self._link.push(streams)
        return report.followed_by(self._link.finish()) if estimate.last else report

    def _uav_bits(self, hop: Hop, detected: _Detected, slot: int | None) -> tuple[Bits, ...]:
        estimate, link = hop.estimate, self._link_report
        self._uav_clock = self._uav_clock or BlockClock(hop.first_sample, self._period)
        span = self._uav_clock.take(estimate, None if slot is None else estimate.air.tracks[slot])
        if slot is None:
            good = np.zeros_like(span.intact)
            soft = np.zeros((len(good), self._settings.waveform.bits_per_block), np.float32)
            sdnr = np.zeros(len(good), np.float32)
        else:
            soft, good = self._rows(detected, slot, span)
            sdnr = detected.sdnr[slot, span.columns] * good
            if link and link.inverted and link.uav_id == estimate.air.tracks[slot].id:
                soft = 0 - soft
        sdnr_db = 10 * np.log10(np.maximum(sdnr, np.float32(_LEAST_SDNR)))
        return tuple(
            Bits(
                first_block=span.first_block + start,
                sample=max(0, round(span.sample) + start * self._period),
                locked=locked,
                soft=soft[start:stop],
                sdnr_db=sdnr_db[start:stop],
            )
            for start, stop, locked in runs(good)
        )


def _jamming(estimate: Estimate, detected: _Detected, roles: dict[int, Role]) -> Array:
    """For each column of the hop, whether a jammer sent our waveform: of two emitters, one is."""
    present = detected.present[:, estimate.columns]
    jamming = present.all(axis=0) & (len(roles) > 1)
    for slot, track in enumerate(estimate.air.tracks):
        if roles.get(track.id) is Role.JAMMER:
            jamming |= present[slot]
    return np.asarray(jamming)
