import numpy as np
import pytest

from cu_receiver.link.results import FileStatus, LinkReport, LinkTotals
from cu_receiver.outputs.summary import summarise
from cu_receiver.outputs.tally import Tally
from cu_receiver.report import Event, EventKind, JammerKind, State
from cu_receiver.settings import Settings
from tests.outputs.reports import UAV, jammer_of, report_of, run_of

LOCKED = [run_of(np.ones((2000, 16)))]
SWEEP = jammer_of("sweep", duty=0.5, cancelled_db=30.0)
AMBIGUOUS = Event(sample=0, kind=EventKind.AMBIGUOUS, message="give --los-doppler")


def outcome(*reports):
    tally = Tally()
    for report in reports:
        tally.add(report)
    return tally.exit_status, " ".join(summarise(tally, Settings(), 1.0))


def with_file(missing_bytes):
    file = FileStatus(
        name="map.png", size_bytes=9, sha256="ab", complete=not missing_bytes,
        missing_bytes=missing_bytes, path=None,
    )  # fmt: skip
    return report_of(bits=LOCKED, link=LinkReport(files=(file,), totals=LinkTotals(frames=1)))


@pytest.mark.parametrize(
    ("seen", "words"),
    [
        ({}, "--sample-rate (now 625 kS/s)"),
        ({"input_power": 0.0}, "silence"),
        ({"end_sample": 100}, "the length"),
        ({"events": [AMBIGUOUS]}, "give --los-doppler"),
        ({"jammer": JammerKind.TONE}, "interference (tone)"),
        ({}, "--noise-floor tells them apart"),
        ({"interference": [jammer_of("noise")]}, "noise, at 23 dB, 625 kHz wide at +0 kHz, steady"),
        ({"interference": [jammer_of("noise")]}, "a second one would null it"),
        (
            {"interference": [jammer_of("noise")], "antennas": 2, "live_antennas": 2},
            "turn the pair",
        ),
        ({"interference": [jammer_of("noise")], "antennas": 2}, "One antenna is dead"),
        ({"interference": [SWEEP, jammer_of("narrowband", 9, centre_hz=-80e3)]}, "lies -80 kHz"),
        ({"interference": [jammer_of("pulsed", duty=0.15)]}, "any other code rate"),
        ({"clipped_fraction": 0.3}, "30% of samples clipped"),
    ],
)
def test_no_link_says_what_was_seen_and_what_to_check(seen, words):
    status, text = outcome(report_of(state=State.SEARCHING, **seen))
    assert status == 1
    assert text.startswith("No link found")
    assert words in text


def test_a_link_is_summed_up():
    status, text = outcome(report_of(bits=LOCKED, snr_db=20.0), report_of(bits=LOCKED, snr_db=10.0))
    assert status == 0
    assert "64,000 bits, 500.0 kbit/s" in text
    assert "SNR 15.0 dB" in text


def test_a_guessed_uav_is_warned_of_but_a_doubt_before_the_lock_is_not():
    locked = report_of(bits=LOCKED, emitters=[UAV])
    guessed = report_of(bits=LOCKED, emitters=[UAV], events=[AMBIGUOUS])
    undecided = report_of(state=State.SEARCHING, events=[AMBIGUOUS])
    status, text = outcome(guessed, locked)
    assert (status, "Warning: give --los-doppler." in text) == (0, True)
    assert "Warning" not in outcome(undecided, locked)[1]


def test_each_lasting_jammer_has_a_line_of_its_means():
    def hop(*interference, samples=40_000):
        return report_of(0, samples, bits=LOCKED, emitters=[UAV], interference=interference)

    _, text = outcome(
        hop(SWEEP, jammer_of("ofdm", 20.0), jammer_of("ofdm", 0.2)),
        hop(jammer_of("sweep", duty=0.3, cancelled_db=20.0)),
        hop(SWEEP, jammer_of("pulsed"), samples=100),
    )
    sweep = "sweep, 20 dB above the UAV, 625 kHz wide at +0 kHz, 40% duty, cancelled by 25 dB"
    assert f"Jammer: {sweep}. Jammer for 50% of the time: OFDM, 10 dB above the UAV" in text
    assert "OFDM, 10 dB below the UAV" in text
    assert "pulsed" not in text
    assert "code rate" not in text


def test_a_jammed_lock_without_frames_asks_for_a_lower_code_rate():
    _, text = outcome(report_of(bits=LOCKED, link=LinkReport(), interference=[SWEEP]))
    assert "--code-rate 1/2. A second antenna" in text


def test_only_a_file_that_stays_incomplete_fails_the_run():
    status, text = outcome(with_file(4))
    assert (status, "map.png lacks 4 of 9 bytes" in text) == (1, True)
    assert outcome(with_file(4), with_file(0))[0] == 0


def test_a_lock_without_frames_fails_a_framed_run():
    status, text = outcome(report_of(bits=LOCKED, link=LinkReport()))
    assert (status, "No frames found" in text) == (1, True)
