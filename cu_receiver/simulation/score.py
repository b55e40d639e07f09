"""How far a receiver's results are from the truth."""

import math
from dataclasses import dataclass

import numpy as np

from cu_receiver.channel import Channel, Path, Role
from cu_receiver.simulation.scene import DELAY_SPREAD_PREFIXES, DropoutKind
from cu_receiver.simulation.truth import Truth
from cu_receiver.support.arrays import Array
from cu_receiver.support.decibels import amplitude
from cu_receiver.waveform import rotations, turn_bits

MAX_OFFSET_BLOCKS = 3
"""A blind receiver may start its count this far from ours, so as many at each end go unscored."""
FAILED_DOPPLER_SHARE = 0.01
"""A path that is further than this share of the Doppler spread from the truth was not found."""

_NO_PATH = Path(doppler_hz=0.0, delay_samples=0.0, gain=0j)


@dataclass(frozen=True)
class BitScore:
    ber: float
    throughput_bps: float
    """The bits of the blocks that have no error, for each second that the UAV sends."""


@dataclass(frozen=True)
class PathErrors:
    """Squared errors, averaged over an emitter's true paths and normalised as in the paper."""

    gain: float
    doppler: float
    delay: float
    failed: bool


def bit_error_rate(
    got_bits: Array | bytes, truth: Truth, *, start_s: float = 0.0, end_s: float = math.inf
) -> float:
    """The BER of `score_bits`."""
    return score_bits(got_bits, truth, start_s=start_s, end_s=end_s).ber


def score_bits(
    got_bits: Array | bytes, truth: Truth, *, start_s: float = 0.0, end_s: float = math.inf
) -> BitScore:
    """Compare with the bits that the UAV sent from `start_s` to `end_s`.

    `got_bits` is the whole output from its first block: an array of 0 and 1, or bytes packed MSB
    first. One block offset and one rotation are allowed for the span, and a missing bit is half
    wrong. Jumps and gaps of unknown length before the span are taken to be absent from the output,
    and the UAV's underruns to be present, to the nearest block. Each may cost a blind receiver its
    count and its rotation, so score the stretches between them one by one.
    """
    waveform = truth.scene.waveform
    width, blocks_per_s = waveform.bits_per_block, waveform.rate_hz / waveform.block_samples
    if isinstance(got_bits, bytes):
        got_bits = np.unpackbits(np.frombuffer(got_bits, np.uint8))
    got = got_bits.ravel()[: got_bits.size // width * width].reshape(-1, width)
    blocks = _scored_blocks(truth, start_s, end_s)
    unseen_s = sum(
        lost.seconds
        for lost in truth.scene.dropouts
        if lost.kind in (DropoutKind.UNKNOWN_GAP, DropoutKind.JUMP) and lost.start_s < start_s
    )
    lags = np.round(truth.uav.block_lag_ticks(blocks) / waveform.block_samples).astype(int)
    rows, sent = blocks + lags - round(unseen_s * blocks_per_s), truth.bits.take(blocks, axis=0)
    offsets = range(-MAX_OFFSET_BLOCKS, MAX_OFFSET_BLOCKS + 1)
    turned = (turn_bits(sent, waveform.modulation, n) for n in rotations(waveform.modulation))
    wrong_bits, right_blocks = min(
        _compare(got, rows + offset, each) for each in turned for offset in offsets
    )
    return BitScore(wrong_bits / sent.size, right_blocks / len(sent) * width * blocks_per_s)


def _scored_blocks(truth: Truth, start_s: float, end_s: float) -> Array:
    blocks = np.arange(MAX_OFFSET_BLOCKS, truth.blocks - MAX_OFFSET_BLOCKS)
    seconds = truth.uav.block_start_s(blocks)
    scored = (seconds >= start_s) & (seconds < end_s) & truth.uav.is_on(seconds)
    if not scored.any():
        raise ValueError(f"the UAV sends nothing from {start_s} s to {end_s} s")
    return np.asarray(blocks[scored])


def _compare(got: Array, rows: Array, sent: Array) -> tuple[float, int]:
    """The wrong bits and the wholly right blocks."""
    first, end = np.searchsorted(rows, [0, len(got)])
    wrong = got.take(rows[first:end], axis=0) != sent[first:end]
    missing = sent.size - wrong.size
    return int(np.count_nonzero(wrong)) + missing / 2, int(np.sum(~wrong.any(axis=1)))


def pair_paths(estimate: Channel, truth: Truth, role: Role) -> list[tuple[Path, Path | None]]:
    """Each true path of one emitter with its own estimate, or None if none is left for it."""
    from scipy.optimize import linear_sum_assignment

    true, found = _paths(truth.channel(estimate.sample), role), _paths(estimate, role)
    if not true or not found:
        return [(path, None) for path in true]
    distances = [[sum(_misplacement(one, other, truth, role)) for other in found] for one in true]
    chosen = dict(zip(*linear_sum_assignment(distances), strict=True))
    return [(path, found[chosen[k]] if k in chosen else None) for k, path in enumerate(true)]


def path_errors(estimate: Channel, truth: Truth, role: Role) -> PathErrors:
    """The paper's three errors. A missing path counts as one estimated to be all zeros."""
    pairs = pair_paths(estimate, truth, role)
    filled = [(true, found or _NO_PATH) for true, found in pairs]
    places = np.array([_misplacement(true, found, truth, role) for true, found in filled])
    gain = min(
        float(np.mean([abs(1j**turns * found.gain - true.gain) ** 2 for true, found in filled]))
        for turns in rotations(truth.senders[role].modulation)
    )
    mean_gain = truth.scene.level * (1 if role == Role.UAV else amplitude(-truth.scene.sjr_db))
    missing = any(found is None for _, found in pairs)
    doppler, delay = places.mean(axis=0).tolist()
    failed = missing or bool(places[:, 0].max() > FAILED_DOPPLER_SHARE**2)
    return PathErrors(gain / mean_gain**2, doppler, delay, failed)


def _paths(channel: Channel, role: Role) -> tuple[Path, ...]:
    return next((emitter.paths for emitter in channel.emitters if emitter.role == role), ())


def _misplacement(true: Path, found: Path, truth: Truth, role: Role) -> tuple[float, float]:
    """The squared errors of Doppler and delay, over the squares of their spreads."""
    scene, waveform = truth.scene, truth.scene.waveform
    speed_m_s = scene.uav_speed_m_s if role == Role.UAV else scene.jammer_speed_m_s
    # A parked emitter and a waveform with no prefix have no spread: use a hertz and a sample.
    doppler_spread_hz = speed_m_s * scene.doppler_hz_per_m_s or 1.0
    delay_spread = DELAY_SPREAD_PREFIXES * waveform.prefix or 1.0
    delay = math.remainder(found.delay_samples - true.delay_samples, waveform.block_samples)
    doppler_hz = found.doppler_hz - true.doppler_hz
    return (doppler_hz / doppler_spread_hz) ** 2, (delay / delay_spread) ** 2
