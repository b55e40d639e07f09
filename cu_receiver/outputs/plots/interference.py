"""The panels that show the jammers: where they are in time and frequency, and how strong."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from cu_receiver.channel import Channel, Role
from cu_receiver.outputs import jammers
from cu_receiver.outputs.plots.canvas import BLUE, GREEN, GREY, PURPLE, RED, blank, plotted_db
from cu_receiver.outputs.tally import Tally
from cu_receiver.report import JammerKind, Quality
from cu_receiver.support.arrays import Array, Samples

_SLICE_SAMPLES = 64  # at the waveform's rate: 0.1 ms and 10 kHz, which follows a 1 ms sweep
_SLICES = 256  # each half over the last, so 13 ms in all
_LEAST_RANGE_DB = 30.0  # so that plain noise looks flat
_COLOURS = (RED, PURPLE, GREEN, GREY)


def draw_spectrogram(
    axes: Axes, samples: Samples, start_s: float, rate_hz: float, waveform_rate_hz: float
) -> None:
    length = min(round(_SLICE_SAMPLES * rate_hz / waveform_rate_hz), len(samples))
    step, taper = length // 2, np.hanning(length)
    slices = np.lib.stride_tricks.sliding_window_view(samples, length)[::step][:_SLICES]
    power = np.abs(np.fft.fft(np.nan_to_num(slices, posinf=0, neginf=0) * taper)) ** 2
    if not power.any():
        blank(axes, "Spectrogram", "no signal")
        return
    level_db = plotted_db(np.fft.fftshift(power, axes=1).T / np.sum(taper**2))
    low_db, high_db = np.nanpercentile(level_db, [10, 99.9])
    image = axes.imshow(
        level_db,
        origin="lower",
        aspect="auto",
        extent=(0, 1e3 * len(slices) * step / rate_hz, -rate_hz / 2e3, rate_hz / 2e3),
        cmap="magma",
        vmin=low_db,
        vmax=max(high_db, low_db + _LEAST_RANGE_DB),
    )
    axes.figure.colorbar(image, ax=axes, label="dB", pad=0.01)
    axes.set(title="Spectrogram", xlabel=f"Time after {start_s:.3f} s, ms", ylabel="Frequency, kHz")
    axes.grid(False)


def draw_jammers(
    axes: Axes, seconds: Array, moments: Sequence[tuple[Channel, Quality]], tally: Tally
) -> None:
    """Each jammer's power as it arrives and as it is left, beside the UAV's."""
    title, lasting = "Jammers: as received, and dotted as left", tally.lasting_jammers()
    if not lasting:
        blank(axes, title, "no jammer stands out")
        return
    series: dict[tuple[JammerKind, int], Array] = defaultdict(lambda: np.zeros((2, len(moments))))
    for index, (_, quality) in enumerate(moments):
        for key, jammer in jammers.numbered(quality.interference).items():
            series[key][:, index] = jammer.power, jammer.power / 10 ** (jammer.cancelled_db / 10)
    for (key, (mean, _)), colour in zip(lasting.items(), _COLOURS, strict=False):
        received_db, left_db = plotted_db(series[key])
        label = jammers.describe(jammers.as_entry(mean, tally.uav_power.value))
        axes.plot(seconds, received_db, ".-", color=colour, ms=2, label=label)
        axes.plot(seconds, left_db, ":", color=colour)
    uav = [sum(e.power for e in channel.emitters if e.role is Role.UAV) for channel, _ in moments]
    if any(uav):
        axes.plot(seconds, plotted_db(np.array(uav)), color=BLUE, label="UAV")
    low_db, high_db = axes.get_ylim()
    span_db = max(high_db - low_db, _LEAST_RANGE_DB)
    headroom_db = 0.2 * span_db * (len(lasting) + 1)  # a line of the legend for each curve
    axes.set(title=title, ylabel="Power, dB", ylim=(high_db - span_db, high_db + headroom_db))
    axes.legend(loc="upper left", fontsize=7.5, handlelength=1.2)
