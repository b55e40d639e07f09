"""The order of the tests, the hardware test's options, and the fixtures of every radio test."""

import fcntl
import gc
import os
import shutil
from pathlib import Path

import pytest

from cu_receiver.errors import InputError

COLD_START = "tests/jit/test_cold_start.py"
# One of these at the end of a run would leave the other workers idle.
LONGEST = (COLD_START, "tests/web/test_page.py", "tests/simulation/test_evaluate.py")


def pytest_collection_modifyitems(config, items):
    """xdist gives each worker an equal run of the list. Start each run with a long file."""
    workers = getattr(config, "workerinput", {}).get("workercount", 1)
    files = [[item for item in items if item.nodeid.startswith(name)] for name in LONGEST]
    starts = [worker * len(items) // workers for worker in range(len(LONGEST))]
    items[:] = [item for item in items if not item.nodeid.startswith(LONGEST)]
    for start, tests in zip(starts, files, strict=True):
        items[start:start] = tests


def pytest_collection_finish():
    gc.freeze()  # Or every full collection sweeps numba, scipy and matplotlib again.


def pytest_runtest_setup(item):
    """Wait while tools/check compiles the kernels. The cold start compiles its own."""
    if (lock := os.environ.get("KERNELS_LOCK")) and not item.nodeid.startswith(COLD_START):
        with Path(lock).open() as file:
            fcntl.flock(file, fcntl.LOCK_SH)


def pytest_addoption(parser):
    group = parser.getgroup("hil", "hardware in the loop (pytest -m hil)")
    group.addoption(
        "--radio",
        metavar="pluto:URI",
        help="The Pluto to test. By default, a stand-in on loopback.",
    )
    group.addoption(
        "--cable",
        action="store_true",
        help="A cable joins TX to RX, and no antenna is fitted: transmit, at the lowest power.",
    )


@pytest.fixture(scope="session")
def require():
    """Skips a test that lacks something, except in CI, where that is a failure."""

    def check(present, fix):
        if not present:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(fix)

    return check


@pytest.fixture(scope="session")
def libiio(require):
    from cu_receiver.sources.drivers.pluto import load_libraries

    try:
        load_libraries()
    except InputError as error:
        require(False, str(error))


@pytest.fixture(scope="session")
def soapy_module(require, tmp_path_factory):
    """Makes the stand-in the only SoapySDR module, here and in every child process."""
    from cu_receiver.sources.drivers.soapy import load_bindings
    from tests.standins.soapy import build_module

    can_build = shutil.which("g++") and Path("/usr/include/SoapySDR").is_dir()
    require(can_build, "run `sudo apt install --no-install-recommends g++ libsoapysdr-dev`")
    with pytest.MonkeyPatch.context() as patch:
        for name, value in build_module(tmp_path_factory.mktemp("soapy")).items():
            patch.setenv(name, value)
        try:
            load_bindings()
        except InputError as error:
            require(False, str(error))
        yield
