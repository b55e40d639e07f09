"""Which mistakes to try, in what order, and what to tell the user."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from cu_receiver.diagnosis.excerpt import Excerpt
from cu_receiver.diagnosis.survey import SURVEY_SAMPLES, BlockTiming, find_band, find_timing
from cu_receiver.diagnosis.trial import Outcome, Trial
from cu_receiver.errors import InputError
from cu_receiver.settings import Estimator, Settings
from cu_receiver.sources.formats.sample_types import SampleType, parse_sample_type
from cu_receiver.sources.recording import swapped
from cu_receiver.support.arrays import Samples
from cu_receiver.support.units import format_hz, format_rate

_COMMON_TYPES = ("cf32", "ci16", "ci8", "cu8", "cf64", "cu16", "ci32", "cf32_be", "ci16_be")
_TYPES_TRIED = 2
_STATED_TYPE_BONUS = 1.1  # confusing signed with unsigned weakens the prefix by a quarter
_STATED_RATE_BONUS = 1.25  # twice the width hardly weakens it, but halves its period
_MIN_POWER_IN_BAND = 0.85  # of a link that fits the band; half of one twice as wide lies outside
_SAME_RATE = 2e-4  # the receiver tracks a clock error of this size by itself
_BODY_TOLERANCE = 0.08  # echoes move the peak of the correlation by about a sample in 16
_SAME_OFFSET = 0.06  # of the waveform's rate: the receiver finds so small a carrier error
_NEAR_OFFSET = 0.25  # the front end may find this much, and a fade may shift the survey as far


def diagnose(excerpt: Excerpt, settings: Settings) -> str | None:
    """A sentence on what would make the recording decode, or None if no trial shows a cause."""
    if excerpt.is_constant:
        return "every sample has the same value: the radio was not streaming"
    given = Trial(settings, excerpt.sample_type, excerpt.swap_iq)
    # The cccm estimator needs more signal than a trial has, and cannot see every constellation.
    start = given.with_settings(estimator=Estimator.DECISIONS)
    goal = Outcome.FRAMES if settings.framed else Outcome.LOCK
    best, reached = given, Outcome.NOTHING
    for sample_type, timing in _timings(excerpt, start):
        for corrected in _corrections(excerpt, replace(start, sample_type=sample_type), timing):
            outcomes = _by_modulation(excerpt, corrected, goal)
            for trial, outcome in outcomes.items():
                if outcome >= goal:
                    return None if trial == given else _advice(given, trial, outcome)
            for trial, outcome in outcomes.items():
                if outcome and (cure := _cure(excerpt, given, trial, goal)):
                    return cure
                # Another modulation that brings neither the frames nor the hint is a jammer's.
                if outcome > reached and (trial == corrected or not _identifies_uav(settings)):
                    best, reached = trial, outcome
            if outcomes.get(start):
                return None  # The settings are right, as far as a trial can tell.
    return _advice(given, best, reached) if reached else None


def _identifies_uav(settings: Settings) -> bool:
    return settings.framed or settings.los_doppler_hz is not None


def _timings(excerpt: Excerpt, given: Trial) -> list[tuple[SampleType, BlockTiming]]:
    """The sample types under which a cyclic prefix shows, the likeliest first, down to our own.

    It often shows under several, since a type of twice the width just skips every other sample.
    """
    own = excerpt.sample_type
    others = map(parse_sample_type, _COMMON_TYPES if own.is_read_exactly else ())
    timings = {
        sample_type: timing
        for sample_type in dict.fromkeys([own, *others])
        if (timing := find_timing(_surveyed(excerpt, sample_type)))
    }

    def merit(sample_type: SampleType) -> float:
        timing = timings[sample_type]
        stated = _STATED_TYPE_BONUS if sample_type == own else 1.0
        fitting = _STATED_RATE_BONUS if given in _timed(given, timing) else 1.0
        return timing.strength * stated * fitting

    ranked = sorted(timings, key=merit, reverse=True)
    likelier = ranked[: ranked.index(own)] if own in timings else ranked
    return [(each, timings[each]) for each in (*likelier[:_TYPES_TRIED], own) if each in timings]


def _surveyed(excerpt: Excerpt, sample_type: SampleType) -> Samples:
    """One channel to measure: of two, that in which a cyclic prefix shows better."""
    samples = excerpt.read_as(sample_type, SURVEY_SAMPLES)
    if samples.ndim == 1:
        return samples
    channels: list[Samples] = list(samples.T.copy())
    return max(channels, key=lambda one: timing.strength if (timing := find_timing(one)) else 0.0)


def _corrections(excerpt: Excerpt, start: Trial, timing: BlockTiming) -> Iterator[Trial]:
    """The settings that fit the measured timing, as they are and then moved onto the signal."""
    samples = _surveyed(excerpt, start.sample_type)
    samples = swapped(samples) if start.swap_iq else samples
    trials = list(_timed(start, timing))
    bands = [find_band(samples, each.settings.waveform.rate_hz / each.rate_hz) for each in trials]
    # The middle half of 32 subcarriers decodes as 16 at twice the rate, so the width goes first.
    for trial, band in sorted(
        zip(trials, bands, strict=True), key=lambda pair: pair[1].power_share < _MIN_POWER_IN_BAND
    ):
        settings = trial.settings
        centre_hz = trial.rate_hz * band.centre
        tolerance_hz = _SAME_OFFSET * settings.waveform.rate_hz
        error_hz = abs(centre_hz - settings.offset_hz)
        if error_hz <= _NEAR_OFFSET * settings.waveform.rate_hz:
            yield trial
        if error_hz <= tolerance_hz:
            continue
        if abs(centre_hz + settings.offset_hz) <= _NEAR_OFFSET * settings.waveform.rate_hz:
            yield replace(trial, swap_iq=not trial.swap_iq)
        # So rough a centre leaves a carrier error that no hint allows for.
        centre_hz = 0.0 if abs(centre_hz) <= tolerance_hz else round(centre_hz, -3)
        hint_hz = None if centre_hz else settings.los_doppler_hz
        yield trial.with_settings(offset_hz=centre_hz, los_doppler_hz=hint_hz)


def _timed(start: Trial, timing: BlockTiming) -> Iterator[Trial]:
    """Either the rate is wrong, or the waveform's size is."""
    waveform = start.settings.waveform
    ratio = timing.block_samples / waveform.block_samples
    if math.isclose(timing.body_samples, ratio * waveform.subcarriers, rel_tol=_BODY_TOLERANCE):
        if math.isclose(ratio * waveform.rate_hz, start.rate_hz, rel_tol=_SAME_RATE):
            yield start
            return
        yield start.with_settings(source_rate_hz=float(f"{ratio * waveform.rate_hz:.4g}"))
    ratio = start.rate_hz / waveform.rate_hz
    subcarriers = 2 ** round(math.log2(timing.body_samples / ratio))
    block_samples = timing.block_samples / ratio
    if math.isclose(block_samples, round(block_samples), rel_tol=_SAME_RATE):
        with suppress(InputError):
            prefix = round(block_samples) - subcarriers
            unused = waveform.unused if subcarriers == waveform.subcarriers else ()
            sized = replace(waveform, subcarriers=subcarriers, prefix=prefix, unused=unused)
            yield start.with_settings(waveform=sized)


def _by_modulation(excerpt: Excerpt, trial: Trial, goal: Outcome) -> dict[Trial, Outcome]:
    """How far the trial gets and, if not far enough, how far with each other modulation heard."""
    result, waveform = trial.run(excerpt), trial.settings.waveform
    outcomes = {trial: result.outcome}
    for modulation in result.modulations:
        if modulation is not waveform.modulation and max(outcomes.values()) < goal:
            other = trial.with_settings(waveform=replace(waveform, modulation=modulation))
            outcomes[other] = other.run(excerpt).outcome
    return outcomes


def _cure(excerpt: Excerpt, given: Trial, trial: Trial, goal: Outcome) -> str | None:
    """An emitter decodes, but gives no frames or is not the UAV. Try what else may be wrong."""
    settings = trial.settings
    # A mirror turns every frequency round, and an offset that was measured with it.
    measured = settings.offset_hz != given.settings.offset_hz
    mirrored = replace(trial, swap_iq=not trial.swap_iq)
    mirrored = mirrored.with_settings(offset_hz=-settings.offset_hz) if measured else mirrored
    if _identifies_uav(settings) and mirrored.run(excerpt).outcome >= goal:
        return _advice(given, mirrored, goal)
    framed = trial.with_settings(framed=True)
    if not settings.framed and framed.run(excerpt).outcome is Outcome.FRAMES:
        return _advice(given, framed, Outcome.FRAMES)
    return None


def _advice(given: Trial, found: Trial, outcome: Outcome) -> str:
    old, new = given.settings, found.settings
    causes: dict[str, str] = {}
    if found.sample_type != given.sample_type:
        name = found.sample_type.name
        causes[f"--format {name}"] = f"the samples are {name}, not {given.sample_type.name}"
    if found.rate_hz != given.rate_hz:
        rates = f"{format_rate(found.rate_hz)}, not {format_rate(given.rate_hz)}"
        causes[f"--sample-rate {found.rate_hz:.0f}"] = f"the rate is {rates}"
    size, prefix = new.waveform.subcarriers, new.waveform.prefix
    if (size, prefix) != (old.waveform.subcarriers, old.waveform.prefix):
        cause = f"the link has {size} subcarriers and a prefix of {prefix}"
        causes[f"--subcarriers {size} --prefix {prefix}"] = cause
    if (modulation := new.waveform.modulation) is not old.waveform.modulation:
        cause = f"the link's modulation is {modulation}, not {old.waveform.modulation}"
        if not _identifies_uav(new):
            cause += ", or else only a jammer was on the air"
        causes[f"--modulation {modulation}"] = cause
    if new.offset_hz != old.offset_hz:
        cause = f"the link lies about {format_hz(new.offset_hz)} from the band's centre"
        causes[f"--offset {new.offset_hz:.0f}"] = cause
    if found.swap_iq != given.swap_iq:
        cause = "the spectrum is mirrored"
        if outcome is not Outcome.FRAMES and not (causes or new.offset_hz):
            cause += ", or else the Doppler was given with the wrong sign"
        causes["--swap-iq" if found.swap_iq else "--no-swap-iq"] = cause
    if new.framed != old.framed:
        causes["--framed"] = "the UAV sends frames, which tell it from a jammer"
    flags = list(causes)
    if new.estimator is not old.estimator:
        flags.append(f"--estimator {new.estimator}")
    explanation = "; ".join(causes.values()) or f"the {old.estimator} estimator missed the link"
    result = {
        Outcome.EMITTER: "decodes an emitter of this waveform",
        Outcome.LOCK: "locks",
        Outcome.FRAMES: "finds frames",
    }[outcome]
    return f"{explanation}. A trial with {' '.join(flags)} {result}"
