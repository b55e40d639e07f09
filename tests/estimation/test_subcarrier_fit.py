"""From a tracking loop's symbols to a channel: its slips, and the band's edge."""

import numpy as np
import pytest

from cu_receiver.estimation.blind.bins import subcarrier_bins
from cu_receiver.estimation.blind.follower import Followed
from cu_receiver.estimation.tracking.multipath import Multipath
from cu_receiver.estimation.tracking.state import Track
from cu_receiver.estimation.tracking.subcarrier_fit import fit_to_subcarriers
from cu_receiver.model.grid import MARGIN
from tests.estimation.links import Link

RAYS = [(1, 100, 1.2), (0.4j, -140, 0.3), (0.3, 30, 2.4), (-0.3, -60, 1.9)]
INNER = np.r_[9:16, 0:8]


@pytest.mark.parametrize("stride", [1, 8])
@pytest.mark.parametrize("signs_from_paths", [True, False])
def test_slips_are_undone_and_the_edge_is_decided(signs_from_paths, stride):
    link = Link(RAYS, snr_db=25)
    window, sent = link.window, link.symbols.real.T
    symbols = np.pad(sent, ((0, 0), (MARGIN, MARGIN)))[None].astype(np.float32)
    symbols[0, 8] = 0
    # A slip that spreads until it holds most of the band, and one in its middle.
    symbols[0, INNER[:4], 1200:1400] *= -1
    symbols[0, INNER[:11], 1400:] *= -1
    symbols[0, INNER[5:9], 400:640] *= -1
    bins = subcarrier_bins(window, window.samples, link.paths.omega[0], 3)
    knots = window.knots._replace(stride=stride)
    first_path = Multipath.of(link.paths.only(np.array([0])), window, 0.0, knots)
    followed = Followed(symbols, bins, 3, 1.3, 30, 2)
    weights = window.valid.astype(np.float32)
    guide = Multipath.of(link.paths, window, 0.0) if signs_from_paths else None
    track = fit_to_subcarriers(window, Track(first_path), followed, weights, 0.01, guide)
    wrong = np.sign(symbols[0, :, MARGIN:-MARGIN]) != sent
    assert wrong[INNER].mean() < 0.01  # of 0.36
    assert wrong[8].mean() < 0.1
    assert link.excess(first_path) > 80
    assert link.excess(track.channel) < 8
