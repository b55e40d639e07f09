"""A Pluto sends a simulated scene to its own receiver, and the daemon must decode it.

pytest -m hil                                  # a stand-in, looped back
pytest -m hil --radio pluto:ip:HOST            # a real one, inside its transceiver
pytest -m hil --radio pluto:ip:HOST --cable    # a real one, from TX to RX
"""

from contextlib import contextmanager

import numpy as np
import pytest

from cu_receiver.sources.drivers.pluto import check_uri, load_libraries
from tests.standins.air import Air
from tests.standins.daemon import RunningDaemon
from tests.standins.pluto import PlutoStandIn

pytestmark = pytest.mark.hil

FREQUENCY_HZ = 2_450_000_000  # In an ISM band, for what leaks.
RATE_HZ = 2_500_000
OFFSET_HZ = 550_000
LOWEST_TX_GAIN_DB = -89.75
RX_GAIN_DB = 60
DAC_FULL_SCALE = 2**15 - 1
MAX_BER = 1e-3
BITS = 1_500_000  # Three seconds.


@pytest.fixture(scope="module")
def cable(pytestconfig):
    return pytestconfig.getoption("--cable")


@pytest.fixture
def uri(pytestconfig, libiio, cable):
    if named := pytestconfig.getoption("--radio"):
        assert named.startswith("pluto:"), "--radio takes pluto:URI"
        check_uri(uri := named.removeprefix("pluto:"))
        yield uri
        return
    noise = np.random.default_rng(0).normal(0, 0.002, 1 << 18).view(np.complex128)
    with PlutoStandIn(noise, cabled=cable) as standin:
        yield standin.uri
    assert set(standin.noted("send_gain_db")) == {LOWEST_TX_GAIN_DB}
    assert standin.sending is None, "the transmitter was left on"


@contextmanager
def sending(uri, air, cable):
    """Play `air` in a loop, at the rate that the receiver has set: the two share one clock."""
    iio, adi = load_libraries()
    pluto = adi.Pluto(iio.Context(uri))
    try:
        pluto.tx_hardwaregain_chan0 = LOWEST_TX_GAIN_DB
        pluto.tx_lo = FREQUENCY_HZ - OFFSET_HZ
        pluto.tx_rf_bandwidth = RATE_HZ
        pluto.loopback = int(not cable)
        assert (pluto.tx_hardwaregain_chan0, pluto.loopback) == (LOWEST_TX_GAIN_DB, int(not cable))
        assert np.abs(air.samples.view(np.float32)).max() < 1
        pluto.tx_cyclic_buffer = True
        pluto.tx(air.samples * DAC_FULL_SCALE)
        yield
    finally:
        pluto.tx_destroy_buffer()
        pluto.loopback = 0


@pytest.mark.parametrize("jammed", [False, True], ids=["clear", "jammed"])
def test_the_scene_comes_back_with_few_errors_and_no_loss(request, cable, jammed, tmp_path):
    if jammed and cable:
        pytest.skip("a jammer never leaves the transceiver, not even for a cable")
    uri = request.getfixturevalue("uri")
    air = Air(rate_hz=RATE_HZ, offset_hz=OFFSET_HZ, jammed=jammed)
    tuning = [f"--frequency={FREQUENCY_HZ}", f"--sample-rate={RATE_HZ}", f"--gain={RX_GAIN_DB}"]
    tuning += [f"--tune-offset={OFFSET_HZ}", "--buffer=6"]
    with RunningDaemon(f"pluto:{uri}", air, tmp_path, *tuning) as daemon:
        daemon.until(lambda: daemon.stats)
        assert daemon.score.bits == 0, "there is a link before anything is sent"
        with sending(uri, air, cable):
            daemon.until_locked()
            # Uploading the scene shares the USB link with the samples, so the count starts here.
            before = daemon.stats
            daemon.until(lambda: daemon.score.bits >= BITS)
            after = daemon.stats
            assert daemon.terminate() == 0
    assert daemon.score.bit_error_rate < MAX_BER
    assert (after["gaps"], after["lost_samples"]) == (before["gaps"], before["lost_samples"])
    assert after["blocks"] - after["locked_blocks"] == before["blocks"] - before["locked_blocks"]
    assert after["jammer"] == ("ofdm" if jammed else None)
