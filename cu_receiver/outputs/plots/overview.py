"""One picture of a recording: what is on the air, and what the receiver makes of it."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from cu_receiver.channel import Channel, Emitter, Role
from cu_receiver.outputs.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    PURPLE,
    RED,
    blank,
    picture,
    plotted_db,
)
from cu_receiver.outputs.plots.history import Timeline
from cu_receiver.outputs.plots.interference import draw_jammers, draw_spectrogram
from cu_receiver.outputs.summary import remedies
from cu_receiver.report import Quality, State
from cu_receiver.settings import Settings
from cu_receiver.support.arrays import Array, Samples

_COLOURS = {Role.UAV: BLUE, Role.JAMMER: RED, Role.UNKNOWN: GREY}
_NAMES = {Role.UAV: "UAV", Role.JAMMER: "Jammer", Role.UNKNOWN: "Unknown"}
_LAYOUT = (
    ("spectrum", "spectrum", "cyclic", "cyclic"),
    ("first map", "second map", "before", "after"),
    ("spectrogram", "spectrogram", "jammers", "jammers"),
    ("tracks", "tracks", "quality", "quality"),
)
_HEADING_CHARACTERS = 130
_LABELLED_PATHS = 3  # an emitter's strongest; six would make 21 lines
_MAP_RANGE_DB = 50
_DELAY_MARGIN_SAMPLES = 3
_DOPPLER_MARGIN_HZ = 250.0
_MAX_SYMBOLS = 4000
_LOWEST_BER = 1e-8


@dataclass(frozen=True, kw_only=True, eq=False)
class CloseUp:
    """The receiver's view of one short window.

    Its frequencies are less `shift_hz`, and its delays count from the window's first sample.
    """

    span_s: tuple[float, float]
    received: Samples
    """The first antenna's samples, as the source gave them."""
    shift_hz: float
    channel: Channel
    alpha: Array
    cyclic_power: Array
    doppler_hz: Array
    delay_samples: Array
    """Every whole sample of a block."""
    maps: Mapping[int, Array]
    before: Array
    after: Array


def plot_overview(
    path: Path,
    title: str,
    settings: Settings,
    spectrum: Array,
    close_up: CloseUp,
    timeline: Timeline,
) -> None:
    rate_hz, moments, tally = settings.waveform.rate_hz, timeline.moments, timeline.tally
    with picture(path, 13.0, 11.5) as figure:
        start_s, end_s = close_up.span_s
        heading = f"{title}, with a close-up of {start_s:.2f} to {end_s:.2f} s"
        if not tally.locked_blocks:
            verdict = " ".join(["No link was found.", *remedies(tally, settings)])
            heading += "\n" + textwrap.fill(verdict, _HEADING_CHARACTERS)
        figure.suptitle(heading, fontsize=12, parse_math=False)
        axes = figure.subplot_mosaic([list(row) for row in _LAYOUT])
        _spectrum(axes["spectrum"], spectrum, settings, close_up.shift_hz)
        _cyclic(axes["cyclic"], close_up, settings.waveform.block_samples / rate_hz)
        emitters = sorted(close_up.channel.emitters, key=lambda emitter: emitter.role != Role.UAV)
        for index, name in enumerate(("first map", "second map")):
            if index < len(emitters):
                _map(axes[name], close_up, emitters[index])
            else:
                blank(axes[name], "Delay and Doppler", f"no {'second ' * index}emitter")
        _constellation(axes["before"], close_up.before, "UAV before cancellation", GREY)
        _constellation(axes["after"], close_up.after, "UAV after cancellation", BLUE)
        seconds = np.array([channel.sample for channel, _ in moments]) / rate_hz
        source_rate_hz = settings.source_rate_hz or rate_hz
        draw_spectrogram(axes["spectrogram"], close_up.received, start_s, source_rate_hz, rate_hz)
        draw_jammers(axes["jammers"], seconds, moments, tally)
        _tracks(axes["tracks"], seconds, [channel for channel, _ in moments])
        _quality(axes["quality"], seconds, [quality for _, quality in moments])
        for name in ["tracks", "quality"] + ["jammers"] * axes["jammers"].has_data():
            axes[name].axvspan(start_s, end_s, color=GREEN, alpha=0.12, linewidth=0)
            axes[name].set(xlabel="Time, s", xlim=(0, max(end_s, seconds.max(initial=0))))


def _spectrum(axes: Axes, power: Array, settings: Settings, shift_hz: float) -> None:
    link_khz = settings.waveform.rate_hz / 1e3
    band_khz = (settings.source_rate_hz or settings.waveform.rate_hz) / 1e3
    axes.plot(np.linspace(-0.5, 0.5, len(power), False) * band_khz, plotted_db(power), color=GREY)
    if band_khz > link_khz:
        low_khz = (settings.offset_hz + shift_hz) / 1e3 - link_khz / 2
        axes.axvspan(low_khz, low_khz + link_khz, color=BLUE, alpha=0.08, label="the link's band")
        axes.legend()
    axes.set(title="Spectrum", xlabel="Frequency, kHz", ylabel="Power, dB")
    axes.set_xlim(-band_khz / 2, band_khz / 2)


def _cyclic(axes: Axes, close_up: CloseUp, block_s: float) -> None:
    """Two paths of one emitter make a line at the sum of their Dopplers, in cycles a block."""
    lines = [
        (emitter.role, f"{j}+{k}", (one.doppler_hz + other.doppler_hz) * block_s)
        for emitter in close_up.channel.emitters
        for (j, one), (k, other) in combinations_with_replacement(
            enumerate(emitter.paths[:_LABELLED_PATHS], 1), 2
        )
    ]
    # Alpha is periodic, so the axis is laid around the lines wherever a carrier error puts them.
    centre = lines[0][2] if lines else 0.0
    alpha = (close_up.alpha - centre + 0.5) % 1 - 0.5 + centre
    order = np.argsort(alpha)
    alpha, level_db = alpha[order], plotted_db(close_up.cyclic_power)[order]
    axes.plot(alpha, level_db, color=GREY, linewidth=0.7)
    places = [math.remainder(at - centre, 1) + centre for _, _, at in lines]
    for (role, label, _), at in zip(lines, places, strict=True):
        nearest = int(np.searchsorted(alpha, at))
        peak = (at, float(level_db[max(nearest - 1, 0) : nearest + 1].max()))
        axes.plot(*peak, "v", color=_COLOURS[role])
        axes.annotate(
            f"{_NAMES[role]} {label}", peak, (0, 6), textcoords="offset points",
            color=_COLOURS[role], rotation=90, ha="center", fontsize=8,
        )  # fmt: skip
    if places:
        margin = 2 * _DOPPLER_MARGIN_HZ * block_s
        low, high = axes.get_ylim()
        axes.set(xlim=(min(places) - margin, max(places) + margin))
        axes.set(ylim=(low, high + 0.5 * (high - low)))
    axes.set(
        title="Cyclic spectrum: a line for each pair of an emitter's paths",
        xlabel=r"$\alpha$, cycles a block",
        ylabel=r"$J(\alpha)$, dB",
    )


def _map(axes: Axes, close_up: CloseUp, emitter: Emitter) -> None:
    dopplers_hz = np.array([path.doppler_hz for path in emitter.paths])
    low_hz, high_hz = dopplers_hz.min() - _DOPPLER_MARGIN_HZ, dopplers_hz.max() + _DOPPLER_MARGIN_HZ
    shown = (close_up.doppler_hz >= low_hz) & (close_up.doppler_hz <= high_hz)
    power, period = close_up.maps[emitter.id], len(close_up.delay_samples)
    # Delays wrap round at a block's length, so both maps are laid around the same path.
    paths = (close_up.channel.emitters[0].paths[0], *emitter.paths)
    delays = np.unwrap([path.delay_samples for path in paths], period=period)[1:]
    rows = np.arange(
        round(delays.min()) - _DELAY_MARGIN_SAMPLES, round(delays.max()) + _DELAY_MARGIN_SAMPLES + 1
    )
    mesh = axes.pcolormesh(
        close_up.doppler_hz[shown] + close_up.shift_hz,
        rows,
        plotted_db(power[rows % period][:, shown] / power.max()),
        cmap="Blues" if emitter.role == Role.UAV else "Oranges",
        vmin=-_MAP_RANGE_DB,
        vmax=0,
        rasterized=True,
    )
    axes.figure.colorbar(mesh, ax=axes, label="dB", pad=0.01)
    axes.plot(dopplers_hz + close_up.shift_hz, delays, "o", color="k", fillstyle="none", ms=11)
    axes.set(
        title=f"{_NAMES[emitter.role]}: delay and Doppler",
        xlabel="Doppler, Hz",
        ylabel="Delay in the close-up, samples",
    )
    axes.locator_params(axis="x", nbins=3)
    axes.grid(False)


def _constellation(axes: Axes, symbols: Array, title: str, colour: str) -> None:
    if not symbols.size:
        blank(axes, title, "no UAV")
        return
    shown = symbols.ravel()[:: symbols.size // _MAX_SYMBOLS | 1]  # odd, to visit every subcarrier
    reach = max(2.0, float(np.quantile(np.abs(shown), 0.95)))
    axes.plot(shown.real, shown.imag, ".", color=colour, ms=2, alpha=0.35, rasterized=True)
    axes.set(title=title, xlabel="I", ylabel="Q", aspect="equal")
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))


def _tracks(axes: Axes, seconds: Array, channels: Sequence[Channel]) -> None:
    for role, colour in _COLOURS.items():
        points = [
            (at, path.doppler_hz)
            for at, channel in zip(seconds, channels, strict=True)
            for emitter in channel.emitters
            if emitter.role == role
            for path in emitter.paths
        ]
        if points:
            axes.plot(*np.transpose(points), ".", color=colour, label=_NAMES[role])
    axes.set(title="Doppler tracks", ylabel="Doppler, Hz")
    if axes.lines:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, markerscale=2)


def _quality(axes: Axes, seconds: Array, qualities: Sequence[Quality]) -> None:
    def series(name: str) -> Array:
        return np.array([getattr(quality, name) for quality in qualities], float)

    axes.plot(seconds, series("snr_db"), color=BLUE, label="SNR")
    axes.plot(seconds, series("sjr_db"), color=RED, label="SJR")
    unlocked = [quality.state != State.LOCKED for quality in qualities]
    axes.fill_between(
        seconds, 0, 1, where=unlocked, step="mid", color="#dddddd", label="no lock",
        transform=axes.get_xaxis_transform(),
    )  # fmt: skip
    axes.margins(y=0.25)
    axes.set(title="Quality", ylabel="dB")
    right = axes.twinx()
    ber = np.maximum(series("estimated_ber"), _LOWEST_BER)
    right.set(ylim=(_LOWEST_BER / 2, 1), yscale="log", ylabel="Estimated BER")
    curves = right.plot(seconds, ber, color=PURPLE, linewidth=0.8, label="estimated BER")
    right.spines.right.set_visible(True)
    right.grid(False)
    handles = axes.get_legend_handles_labels()[0] + curves
    axes.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4)
