"""The kernels check no bounds when they run for real, so here they run once with the checks on."""

import os
import subprocess
import sys

PROGRAM = """
import numpy as np, pytest
from cu_receiver import Waveform
from cu_receiver.model.grid import column_power
from tests.receiver.reception import receive

with pytest.raises(IndexError):  # so the checks are on, in the vector loads and stores too
    column_power(np.zeros((2, 3, 5), np.float32))
small = Waveform(subcarriers=8, prefix=1, unused=(3,))
wide = Waveform(subcarriers=64, prefix=7, unused=(0,))
for name, detector, changes in (
    ("flight", "auto", {}),
    ("everything", "sic", {"waveform": small, "snr_db": 15.0}),
    ("16qam-jammer", "auto", {"waveform": wide, "jammer_speed_m_s": 4.0}),
    ("async", "auto", {"waveform": small, "snr_db": 12.0}),
):
    assert receive(name, 1, told={"detector": detector}, seconds=0.1, **changes).ber() < 0.1, name
"""


def test_no_kernel_leaves_its_arrays():
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "1"}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=os.environ | checked, check=False)
    assert done.returncode == 0
