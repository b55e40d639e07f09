"""The third stage: a hop in, the UAV's bits and the diagnostics out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cu_receiver.channel import Role
from cu_receiver.detection.decisions import Decisions
from cu_receiver.detection.detectors import decide
from cu_receiver.estimation.estimate import Estimate
from cu_receiver.estimation.interference import excision_of
from cu_receiver.estimation.interference_bits import limit_soft_bits
from cu_receiver.estimation.tracking.fit import Fit
from cu_receiver.link.results import LinkReport, SoftBlocks
from cu_receiver.model.grid import tiles_around
from cu_receiver.receiver.blocks import BlockClock, Span, runs
from cu_receiver.receiver.describing import describe_channel, describe_paths, unshifted
from cu_receiver.receiver.estimating import Hop
from cu_receiver.receiver.roles import Roles
from cu_receiver.receiver.soft_rows import soft_rows
from cu_receiver.receiver.watch import Watch
from cu_receiver.report import Bits, Report
from cu_receiver.settings import Settings
from cu_receiver.support.arrays import Array, Floats
from cu_receiver.waveform import turn_back

_LEAST_SDNR = 1e-3  # stands for zero, which has no logarithm
_DB_PER_NAT = np.float32(10 / np.log(10))  # with AVX2, numpy vectorises `log` but not `log10`


@dataclass(frozen=True, eq=False)
class _Detected:
    """One emitter's results. The last index is the window's column."""

    fit: Fit
    decisions: Decisions
    slot: int
    sdnr: Floats
    active: Array

    @cached_property
    def soft(self) -> Floats:
        """Made when asked for: without frames, nobody reads a jammer's."""
        return limit_soft_bits(self.fit, self.slot, self.decisions.soft_bits(self.slot))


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
        if settings.pulse:
            import scipy.optimize  # noqa: F401  Close paths need it, and no hop should wait for it.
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
        hop = hop.finished
        estimate, settings = hop.estimate, self._settings
        tracks, sample = estimate.state.tracks, estimate.middle_sample
        heard = [tracks[slot] for slot in estimate.heard_slots]
        paths = describe_paths(heard, sample, estimate.state.noise_power, settings)
        paths = unshifted(paths, hop.shift_hz, sample - hop.first_sample, settings.waveform.rate_hz)
        foreign = {t.id for t in heard if t.modulation is not settings.waveform.modulation}
        roles = self._roles.assign(paths, sample, hop.hint, self._link_report, foreign)
        uav_slot = _uav_slot(estimate, roles)
        detected = self._detect(estimate, uav_slot)
        if self._link:
            self._link_report = self._deframe(estimate, detected)
            roles = self._roles.assign(paths, sample, hop.hint, self._link_report, foreign)
            uav_slot = _uav_slot(estimate, roles)
        bits = self._uav_bits(hop, detected, uav_slot)
        channel = describe_channel(estimate.state, sample, paths, roles, hop.shift_hz, settings)
        quality, events = self._watch.update(
            hop,
            bits,
            channel,
            _jamming(estimate, detected, roles),
            self._link_report.repeater_ids if self._link_report else (),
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

    def _detect(self, estimate: Estimate, uav: int | None) -> dict[int, _Detected]:
        """By slot, for the emitters that were heard."""
        fit = estimate.fit
        if fit is None or not fit.heard_slots:
            return {}
        # A lone emitter's doubtful symbols are then the jammer's work, which no search can undo.
        search = len(fit.heard_slots) > 1 or not excision_of(fit.window)
        decisions, sdnr = decide(
            self._settings.detector, fit.window.ofdm, fit.response, fit.decisions, fit.noise,
            fit.left.floor, uav, search, tiles_around(estimate.columns, fit.window.width),
        )  # fmt: skip
        active = fit.decisions.active > 0
        return {
            slot: _Detected(fit, decisions, slot, sdnr[slot], active[slot])
            for slot in fit.heard_slots
        }

    def _rows(self, detected: _Detected | None, span: Span) -> tuple[Floats, Floats, Array]:
        """The span's soft values, a row a block, each block's SDNR, and which were received."""
        if detected is None:
            soft = np.zeros((len(span.intact), self._settings.waveform.bits_per_block), np.float32)
            return soft, soft[:, 0].copy(), np.zeros_like(span.intact)
        good = detected.active[span.columns] & span.intact
        soft = soft_rows(detected.soft[self._used], span.columns.start, good)
        return soft, detected.sdnr[span.columns] * good, good

    def _deframe(self, estimate: Estimate, detected: dict[int, _Detected]) -> LinkReport:
        assert self._link
        tracks = {
            track.id: (slot, track)
            for slot, track in enumerate(estimate.state.tracks)
            if track.id is not None and track.modulation is self._settings.waveform.modulation
        }
        self._clocks = {
            number: self._clocks.get(number) or BlockClock(estimate.sample, self._period)
            for number in tracks
        }
        streams = []
        for number, (slot, track) in tracks.items():
            span = self._clocks[number].take(estimate, track)
            soft, _, _ = self._rows(detected.get(slot), span)
            streams.append(
                SoftBlocks(
                    emitter_id=number,
                    first_block=span.first_block,
                    sample=round(span.sample),
                    soft=soft,
                )
            )
        report = self._link.push(streams)
        return report.followed_by(self._link.finish()) if estimate.last else report

    def _uav_bits(
        self, hop: Hop, detected: dict[int, _Detected], slot: int | None
    ) -> tuple[Bits, ...]:
        estimate, link = hop.estimate, self._link_report
        self._uav_clock = self._uav_clock or BlockClock(hop.first_sample, self._period)
        track = None if slot is None else estimate.state.tracks[slot]
        span = self._uav_clock.take(estimate, track)
        soft, sdnr, good = self._rows(None if slot is None else detected[slot], span)
        if track and link and link.quarter_turns and link.uav_id == track.id:
            soft = turn_back(soft, track.modulation, link.quarter_turns)
        sdnr_db = _DB_PER_NAT * np.log(np.maximum(sdnr, np.float32(_LEAST_SDNR)))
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


def _uav_slot(estimate: Estimate, roles: dict[int, Role]) -> int | None:
    for slot, track in enumerate(estimate.state.tracks):
        if track.id is not None and roles.get(track.id) is Role.UAV:
            return slot
    return None


def _jamming(estimate: Estimate, detected: dict[int, _Detected], roles: dict[int, Role]) -> Array:
    """By column of the window, whether a jammer sent our waveform: of two emitters, one is."""
    jamming, occupied = np.zeros((2, estimate.window.width), bool)
    for slot, one in detected.items():
        known = roles.get(estimate.state.tracks[slot].id) is Role.JAMMER  # type: ignore[arg-type]
        jamming |= one.active if known else one.active & occupied
        occupied |= one.active
    return jamming
