"""Options of the hardware-in-the-loop suite, and the fixtures that every radio test shares."""

import os
import shutil
from pathlib import Path

import pytest

from cu_receiver.errors import InputError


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
