"""The kernels are right with no vector instructions to speak of."""

import os
import subprocess
import sys

PROGRAM = """
from tests.receiver.reception import receive
for detector in ("auto", "sic"):
    assert receive(seconds=0.1, told={"detector": detector}).ber() < 2e-3
"""


def test_a_generic_cpu_decodes(tmp_path):
    generic = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=os.environ | generic, check=False)
    assert done.returncode == 0
