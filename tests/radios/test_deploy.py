"""The unit file, the install script and the example configs. Nothing here opens a radio."""

import configparser
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from cu_receiver.config import load_config, radio_settings
from cu_receiver.frontend.chain import check_band
from cu_receiver.link.keys import CREDSTORE, read_key
from cu_receiver.sources.drivers import pluto, soapy

CHECKOUT = Path(__file__).parents[2]
UNIT = "etc/systemd/system/cu-receiver.service"
CONFIG = "etc/cu-receiver/config.toml"
KEY = "etc/credstore/cu-receiver.link-key"
VENV = "opt/cu-receiver/venv"

# Stands in for an interpreter, so that no test downloads anything. It prints how it was called.
PYTHON = """#!/bin/sh
if [ "$2" = venv ]; then mkdir -p "$3/bin" && cp "$0" "$3/bin/python"; else echo "python $*"; fi
case "$*" in *"${FAIL_AT:-nothing fails}"*) exit 1 ;; esac
"""


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


@pytest.fixture
def root(tmp_path):
    return tmp_path / "a root"


@pytest.fixture
def install(tmp_path, root):
    python = tmp_path / "python"
    python.write_text(PYTHON)
    python.chmod(0o755)
    return lambda *more: run(
        CHECKOUT / "deploy/install.sh", "--root", root, f"--python={python}", *more
    )


@pytest.fixture
def analyze(require):
    require(shutil.which("systemd-analyze"), "run `sudo apt install systemd`")
    return lambda *arguments: run("systemd-analyze", *arguments)


@pytest.fixture(scope="module")
def service():
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(CHECKOUT / "systemd/cu-receiver.service")
    return unit["Service"]


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def test_the_installed_unit_is_valid_and_a_misspelt_one_is_not(install, analyze, root):
    install("--radio", "pluto")
    verify = [
        "verify",
        "--recursive-errors=no",
        "--man=no",
        f"--root={root}",
        "cu-receiver.service",
    ]
    result = analyze(*verify)
    assert (result.returncode, result.stderr) == (0, "")
    (root / UNIT).write_text((root / UNIT).read_text().replace("ProtectHome", "ProtectHoem"))
    assert analyze(*verify).returncode


def test_the_units_exposure_is_3_or_less(analyze):
    unit = CHECKOUT / "systemd/cu-receiver.service"
    result = analyze("security", "--offline=true", "--threshold=30", unit)
    assert result.returncode == 0, result.stdout


def test_the_unit_runs_what_was_installed(install, root, service):
    assert "[pluto,web]" in install("--radio", "pluto").stdout
    program, *arguments = service["ExecStart"].split()
    assert (service["Type"], arguments) == ("notify", ["run", "--config", f"/{CONFIG}"])
    for launcher in (program, "/usr/local/bin/cu-receiver"):
        called = run(f"{root}{launcher}", "--version").stdout
        assert called == f"python {root}/opt/cu-receiver/venv/bin/cu-receiver --version\n"


def test_installing_again_changes_nothing_and_keeps_an_edited_config(install, root):
    assert install("--radio", "b210").returncode == 0
    assert (root / CONFIG).read_text() == (CHECKOUT / "deploy/b210.toml").read_text()
    (root / CONFIG).write_text("# mine\n")
    before = contents(root)
    assert "Kept" in install("--radio", "b210").stdout
    assert contents(root) == before


def test_the_service_can_read_what_a_strict_umask_installs(install, root):
    previous = os.umask(0o077)
    try:
        install("--radio", "pluto")
    finally:
        os.umask(previous)
    assert (root / CONFIG).exists()
    hidden = {path for path in root.rglob("*") if not path.stat().st_mode & 0o004}
    assert {path for path in hidden if path.name != "python"} == {root / KEY, (root / KEY).parent}


def test_a_new_install_makes_a_key_and_requires_it(install, root, tmp_path):
    assert KEY in install("--radio", "pluto").stdout
    install("--radio", "b210", "--root", tmp_path / "other")
    assert load_config(root / CONFIG).require_key
    assert load_config(tmp_path / "other" / CONFIG).require_key
    assert len(read_key(root / KEY)) == 64
    assert read_key(root / KEY) != read_key(tmp_path / "other" / KEY)
    assert Path("/", KEY) == CREDSTORE


def test_an_upgrade_makes_no_key_that_the_uav_would_lack(install, root):
    install("--radio", "pluto")
    (root / KEY).unlink()
    assert "anyone can send files" in install("--radio", "b210").stdout
    assert not (root / KEY).exists()


@pytest.mark.parametrize("step", ["pip install", "import cu_receiver", "config.toml"])
def test_a_failed_upgrade_leaves_every_file_as_it_was(install, root, monkeypatch, step):
    install("--radio", "pluto")
    before = contents(root), (root / VENV).readlink()
    monkeypatch.setenv("FAIL_AT", step)
    result = install("--radio", "b210")
    assert (result.returncode, "still in place" in result.stderr) == (1, True)
    assert (contents(root), (root / VENV).readlink()) == before


def test_an_upgrade_replaces_the_venv_of_the_first_release_and_later_ones(install, root):
    (root / VENV / "bin").mkdir(parents=True)
    for radio in ("pluto", "b210"):
        assert install("--radio", radio).returncode == 0
        assert list((root / VENV).with_name("releases").iterdir()) == [(root / VENV).resolve()]


def test_an_uninstall_keeps_the_config_the_key_and_the_received_files(install, root):
    install("--radio", "pluto")
    assert len(list((root / UNIT).parent.iterdir())) == len(
        list(CHECKOUT.glob("systemd/*.service"))
    )
    received = root / "var/lib/cu-receiver/files/scan.tif"
    received.parent.mkdir(parents=True)
    received.touch()
    assert [install("--uninstall").returncode for _ in range(2)] == [0, 0]
    left = {path for path in root.rglob("*") if not path.is_dir()}
    assert left == {root / CONFIG, root / KEY, received}


@pytest.mark.parametrize(
    ("machine", "rust", "wanted"),
    [("x86_64", "1.63.0", ""), ("aarch64", "1.63.0", "gcc cargo"), ("aarch64", "1.85.0", "gcc")],
)
def test_a_board_with_no_raptorq_wheel_gets_the_compilers(
    tmp_path, monkeypatch, machine, rust, wanted
):
    for name, answer in {"uname": machine, "rustc": f"rustc {rust}", "cargo": ""}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\necho {answer}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    packages = run(CHECKOUT / "deploy/build-packages").stdout
    assert re.findall("gcc|cargo", packages) == wanted.split()


@pytest.mark.parametrize(
    "arguments", [[], ["--radio"], ["--radio", "rtl"], ["--force"], ["--root="]]
)
def test_bad_usage_is_one_line_and_installs_nothing(install, root, arguments):
    result = install(*arguments)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert not root.exists()


@pytest.mark.parametrize(
    ("radio", "check_address", "highest_hz"),
    [("pluto", pluto.check_uri, 3.8e9), ("b210", soapy.parse_arguments, 6e9)],
)
def test_an_example_config_suits_its_radio_and_the_unit(service, radio, check_address, highest_hz):
    config = load_config(CHECKOUT / f"deploy/{radio}.toml")
    check_address(config.source.partition(":")[2])
    tuning = radio_settings(config).tuning()
    assert 325e6 < tuning.frequency_hz < highest_hz
    check_band(config.waveform.rate_hz, tuning.rate_hz, config.tune_offset_hz)
    for folder in (config.files_dir, config.snapshots_dir):
        assert folder.is_relative_to(Path("/var/lib", service["StateDirectory"]))
