import contextlib
import re
import shutil
import subprocess

import pytest

from tests.cli.program import started

# The browser can reach nothing but loopback, so a page that needed the internet would fail.
OFFLINE = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@pytest.fixture(scope="session")
def serve():
    """Runs a command that serves the page, and gives the process and the address that it prints."""

    @contextlib.contextmanager
    def run(*arguments, **options):
        with started(*arguments, stdout=subprocess.PIPE, **options) as process:
            address = re.search(r"http://\S+", process.stdout.readline().decode())
            assert address, process.stderr.read()
            yield process, address[0]

    return run


@pytest.fixture(scope="module")
def browser(require):
    from playwright.sync_api import expect, sync_playwright

    require(chromium := shutil.which("chromium"), "run `sudo apt install chromium`")
    expect.set_options(timeout=120_000)  # Long enough to compile the kernels.
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
