"""One cold start, for the plainest CPU and with every index checked, since compiling is slow.

The kernels check no bounds when they run for real. And nothing may be left to compile once the
receiver says that it is warm.
"""

import os
import select
import subprocess
import sys
import time
from pathlib import Path

PROGRAM = """
import numpy as np, pytest
from cu_receiver import Waveform, jit
from cu_receiver.model.grid import column_power
from cu_receiver.receiver import compile_apart, kernels_cached, warm_up
from tests.receiver.reception import receive

def compiled():
    return [len(k.signatures) for k in jit._kernels if "simulation" not in k.__module__]

assert not kernels_cached()
compile_apart()
assert kernels_cached(), jit.uncompiled("cu_receiver")
warm_up()
assert not any(kernel.stats.cache_misses for kernel in jit._kernels)
warm = compiled()
with pytest.raises(IndexError):  # so the checks are on, in the vector loads and stores too
    column_power(np.zeros((2, 3, 5), np.float32))
for name, detector in ("cold-start", "sic"), ("everything", "auto"), ("coinciding", "auto"):
    assert receive(name, 1, told={"detector": detector}, seconds=0.2).ber() < 2e-3, name
small = Waveform(subcarriers=8, prefix=1, unused=(3,))
wide = Waveform(subcarriers=64, prefix=7, unused=(0,))
for name, detector, changes in (
    ("flight", "auto", {}),
    ("sweep", "auto", {}),
    ("everything", "sic", {"waveform": small, "snr_db": 15.0}),
    ("16qam-jammer", "auto", {"waveform": wide, "jammer_speed_m_s": 4.0}),
    ("async", "auto", {"waveform": small, "snr_db": 12.0}),
):
    assert receive(name, 1, told={"detector": detector}, seconds=0.1, **changes).ber() < 0.1, name
assert compiled() == warm
"""


def test_a_cold_start_compiles_all_and_no_kernel_leaves_its_arrays(tmp_path):
    cold = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "1"}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=os.environ | cold | checked)
    assert done.returncode == 0


def test_the_compiling_child_ends_with_its_parent(tmp_path):
    program = "from cu_receiver.receiver import compile_apart; compile_apart()"
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", program], env=env) as parent:
        while not any(tmp_path.rglob("*.nbc")):
            assert parent.poll() is None
            time.sleep(0.1)
        (child,) = Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text().split()
        end = os.pidfd_open(int(child))
        parent.kill()
    assert select.select([end], [], [], 60)[0]
    os.close(end)
    assert len(list(tmp_path.rglob("*.nbc"))) < 20  # of about seventy
