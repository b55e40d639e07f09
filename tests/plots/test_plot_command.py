"""`cu-receiver plot`: what is drawn is read back from the figure and compared with the truth."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

from cu_receiver.cli.plot import command
from cu_receiver.errors import InputError
from cu_receiver.simulation import SCENES, Dropout, Ray, draw
from cu_receiver.simulation.saving import save

UAV = (
    Ray(gain=1, doppler_hz=400, delay_samples=0.3),
    Ray(gain=0.6j, doppler_hz=-500, delay_samples=2.2),
)


@pytest.fixture
def plot(tmp_path, monkeypatch):
    """Runs the command, and gives the picture's panels by title."""
    monkeypatch.chdir(tmp_path)
    figures, savefig = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, path: (figures.append(f), savefig(f, path)))

    def run(*arguments):
        CliRunner().invoke(command, [*map(str, arguments)], catch_exceptions=False)
        return {axes.get_title("left").partition(": a line")[0]: axes for axes in figures[-1].axes}

    return run


@pytest.mark.parametrize("name", ["cold-start", "oversampled"])
def test_the_panels_show_the_true_scene(plot, name):
    scene = replace(SCENES[name], seconds=0.5, uav_paths=UAV, dropouts=(Dropout("gap", 0.4, 0.01),))
    truth = draw(scene, 1)
    save(truth, Path("$a_$"))
    told = ["--los-doppler", truth.hint_hz, "--offset", scene.offset_hz]
    panels = plot("$a_$.sigmf-meta", "--out", "a.png", *told)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")

    for title, sender in (("UAV", truth.uav), ("Jammer", truth.jammer)):
        circled_hz = panels[f"{title}: delay and Doppler"].lines[0].get_xdata()
        assert circled_hz == pytest.approx([ray.doppler_hz for ray in sender.rays], abs=2)
    cyclic = panels["Cyclic spectrum"]
    floor_db = np.median(cyclic.lines[0].get_ydata())
    heights_db = {label.get_text(): label.xy[1] - floor_db for label in cyclic.texts}
    assert min(heights_db[line] for line in ("UAV 1+1", "UAV 1+2", "Jammer 1+1")) > 2
    tracked_hz = panels["Doppler tracks"].lines[0].get_ydata()
    assert np.median(tracked_hz[tracked_hz > scene.carrier_error_hz]) == pytest.approx(
        truth.los_doppler_hz, abs=2
    )
    before, after = (panels[f"UAV {when} cancellation"].lines[0] for when in ("before", "after"))
    assert np.median(abs(after.get_ydata())) < 0.1 < 0.3 < np.median(abs(before.get_ydata()))


def test_a_sweep_is_drawn_and_described_and_the_close_up_sees_through_it(plot):
    scene = replace(SCENES["sweep"], seconds=0.2, jammer_period_s=4e-3, jammer_paths=1)
    save(draw(scene, 1), Path("a"))
    panels = plot("a.sigmf-meta", "--out", "a.png")
    (image,) = panels["Spectrogram"].images
    rise_bins = np.median(np.diff(image.get_array().argmax(axis=0)[::2]))
    assert rise_bins == pytest.approx(1.25e6 / 4e-3 * (64 / 625e3) ** 2, abs=1)
    received, left, uav = panels["Jammers: as received, and dotted as left"].lines
    assert received.get_label().startswith("sweep, ")
    assert np.median(received.get_ydata() - uav.get_ydata()) == pytest.approx(19, abs=2)
    assert np.median(left.get_ydata() - uav.get_ydata()) < -10
    before, after = (panels[f"UAV {when} cancellation"].lines[0] for when in ("before", "after"))
    assert np.std(after.get_ydata()) < 0.3 < 2 < np.std(before.get_ydata())


def test_two_antennas_are_combined_and_one_is_told_what_would_help(plot):
    save(draw(replace(SCENES["barrage"], seconds=0.15), 1), Path("a"))
    two = plot("a.sigmf-meta", "--out", "a.png")
    # Zero forcing throws a few points far out, where the null has left a notch.
    assert np.percentile(abs(two["UAV after cancellation"].lines[0].get_ydata()), 90) < 0.3
    one = plot("a.sigmf-meta", "--out", "a.png", "--channels=0", "--noise-floor=-30")
    assert "a second one would null it" in one["Spectrum"].figure.get_suptitle()


@pytest.mark.parametrize("value", [0, np.nan, 1])
def test_a_recording_with_no_link_still_gets_a_picture(plot, value):
    np.full(20_000, value, np.complex64).tofile("dead.cf32")
    panels = plot("dead.cf32", "--out", "a.svg", "--sample-rate", "625k")
    assert panels["UAV after cancellation"].texts[0].get_text() == "no UAV"


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["--out", "a.txt"], "must end in"),
        (["--out", "nowhere/a.png"], "no such folder"),
        (["--out", "link.png"], "would overwrite"),
        (["--out", "a.png", "--at", 5], "past the recording's end"),
        (["--out", "a.png"], "needs 0.0082 s"),
    ],
)
def test_bad_usage_is_named(plot, arguments, said):
    np.ones(1000, np.complex64).tofile("short.cf32")
    Path("link.png").symlink_to("short.cf32")
    with pytest.raises(InputError, match=said):
        plot("short.cf32", "--sample-rate", "625k", *arguments)


def test_without_matplotlib_the_extra_is_named():
    code = "import sys, cu_receiver.cli.main as m; sys.modules['matplotlib'] = None; m.main()"
    done = subprocess.run(
        [sys.executable, "-c", code, "plot", "a", "--out", "a.png"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "cu-receiver[plot]" in done.stderr


def test_the_close_up_names_no_uav_where_the_receiver_names_none(plot):
    save(draw(replace(SCENES["cold-start"], seconds=0.5), 1), Path("a"))
    panels = plot("a.sigmf-meta", "--out", "a.png")
    assert "Unknown: delay and Doppler" in panels
    assert panels["UAV after cancellation"].texts[0].get_text() == "no UAV"
