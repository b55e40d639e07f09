"""Nothing is left to compile once the receiver says that it is warm, even on the plainest CPU."""

import os
import subprocess
import sys

PROGRAM = """
from cu_receiver import jit
from cu_receiver.receiver import kernels_cached, warm_up
from tests.receiver.reception import receive

def compiled():
    return [len(k.signatures) for k in jit._kernels if "simulation" not in k.__module__]

assert not kernels_cached()
warm_up()
assert kernels_cached(), jit.uncompiled("cu_receiver")
warm = compiled()
for name, detector in ("cold-start", "sic"), ("everything", "auto"), ("coinciding", "auto"):
    assert receive(name, 1, told={"detector": detector}).ber() < 2e-3
assert compiled() == warm
"""


def test_a_cold_start_with_no_vector_instructions_compiles_all_and_decodes(tmp_path):
    cold = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=os.environ | cold, check=False)
    assert done.returncode == 0
