"""The estimated BER, from soft values and from the chance of an inverted stretch."""

from functools import partial
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from cu_receiver.estimation.tracking.fit import Fit
from cu_receiver.receiver.error_rate import estimated_ber


def claim(dominant, drowned):
    left = np.full(400, 0.01)
    left[drowned] = 1
    uav = Stub(id=7, channel=Stub(diffuse=True, has_dominant_path=dominant, power=1.0))
    state, window = Stub(tracks=[uav]), Stub(trusted=np.ones(400, bool))
    fit = Stub(left=Stub(by_column=left, floor=0.01), window=window, state=state)
    fit.sign_risks = partial(Fit.sign_risks, fit)
    estimate = Stub(fit=fit, state=state, columns=slice(0, 400))
    return estimated_ber([Stub(locked=True, soft=np.full((400, 16), np.log(999)))], estimate, 7)


def test_the_soft_values_give_it_where_a_path_or_a_clear_residual_holds_the_sign():
    assert claim(True, np.r_[200:210]) == claim(False, []) == pytest.approx(1e-3, rel=1e-3)


def test_with_no_dominant_path_each_drowned_stretch_may_invert_what_follows():
    assert claim(False, np.r_[200:210]) == pytest.approx(0.25 / 2, abs=2e-3)
    assert claim(False, np.r_[0:400:10]) == pytest.approx(0.5, abs=0.02)
