"""Trouble with the kernels' cache costs a compilation, and stale code is never run."""

import importlib
import random
import sys

import numpy as np
import pytest
from numba.core import caching, config

from cu_receiver import jit

SOURCES = {
    "__init__.py": "",
    "constants.py": "SCALE = 2\n",
    "unrelated.py": "",
    "parts/__init__.py": "",
    "parts/reading.py": """
from cu_receiver.jit import subroutine
from ..constants import SCALE

@subroutine
def read(values, index):
    return SCALE * values[index]
""",
    "kernels.py": """
from cu_receiver.jit import lean_kernel
from toy.parts import reading

@lean_kernel
def scaled(values, index):
    return reading.read(values, index)
""",
}
VALUES = np.arange(8)


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports a toy package afresh, as a new process would, and gives its kernel."""
    for name, text in SOURCES.items():
        path = tmp_path / "toy" / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(jit, "_kernels", [])

    def forget():
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]
        jit._kernels.clear()
        jit.sources.source_digest.cache_clear()
        jit.sources._read.cache_clear()

    def restart():
        forget()
        return importlib.import_module("toy.kernels").scaled

    yield restart
    forget()


def zero_the_middle(data):
    return data[: len(data) // 3] + bytes(len(data) // 3) + data[2 * (len(data) // 3) :]


DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "zeros": zero_the_middle,
    "noise": lambda data: random.Random(0).randbytes(len(data)),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_compiled_again_once(start, tmp_path, suffix, damage):
    start()(VALUES, 3)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    kernel = start()
    assert jit.uncompiled("toy") == ["scaled"]
    assert kernel(VALUES, 3) == 6
    kernel = start()
    assert not jit.uncompiled("toy")
    assert kernel(VALUES, 3) == 6
    assert kernel.stats.cache_hits


def test_an_edit_counts_in_any_file_that_the_kernel_imports_and_in_no_other(start, tmp_path):
    start()(VALUES, 3)
    (tmp_path / "toy/unrelated.py").write_text("SCALE = 4\n")
    start()
    assert not jit.uncompiled("toy")
    (tmp_path / "toy/constants.py").write_text("SCALE = 5\n")
    assert start()(VALUES, 3) == 15


@pytest.mark.parametrize(
    "text",
    [
        "from toy.unrelated import SCALE",
        "def early():\n    pass\n\n\nif early:\n    from toy.unrelated import SCALE\n\n\nX = 1",
        "from toy.unrelated import (\n\n\n    SCALE,\n)\n",
    ],
)
def test_an_import_counts_wherever_it_stands(start, tmp_path, text):
    (tmp_path / "toy/constants.py").write_text(text)
    for scale in (3, 4):
        (tmp_path / "toy/unrelated.py").write_text(f"SCALE = {scale}\n")
        assert start()(VALUES, 3) == 3 * scale


def test_a_kernel_from_the_disk_is_linked_whole_into_a_new_one(start, tmp_path):
    start()(VALUES, 3)
    (tmp_path / "toy/caller.py").write_text(
        "from cu_receiver.jit import kernel\nfrom toy.kernels import scaled\n"
        "@kernel\ndef twice(values, index):\n    return 2 * scaled(values, index)\n"
    )
    scaled = start()
    twice = importlib.import_module("toy.caller").twice
    assert twice(VALUES, 3) == 12
    assert scaled.stats.cache_hits
    # A caller that only declared it would crash any process that had not loaded both.
    (library,) = (each.library for each in twice.overloads.values())
    (callee,) = (each.fndesc.llvm_func_name for each in scaled.overloads.values())
    assert callee not in {f.name for f in library._final_module.functions if f.is_declaration}


def test_a_new_index_over_old_code_does_not_run_the_old_code(start, tmp_path):
    start()(VALUES, 3)
    (path,) = tmp_path.rglob("*.nbc")
    old = path.read_bytes()
    (tmp_path / "toy/constants.py").write_text("SCALE = 5\n")
    start()(VALUES, 3)
    path.write_bytes(old)
    assert start()(VALUES, 3) == 15


def test_a_file_that_cannot_be_replaced_costs_only_the_compilation(start, tmp_path):
    start()(VALUES, 3)
    (path,) = tmp_path.rglob("*.nbi")
    path.unlink()
    path.mkdir()
    assert start()(VALUES, 3) == 6
    assert "Is a directory" in jit.cache_trouble()


def test_no_writable_folder_costs_only_the_compilation(start, monkeypatch):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert start()(VALUES, 3) == 6
    assert "no folder" in jit.cache_trouble()


def test_bounds_checked_kernels_are_cached_apart(start, monkeypatch):
    start()(VALUES, 3)
    with monkeypatch.context() as patch:
        patch.setattr(config, "BOUNDSCHECK", 1)
        with pytest.raises(IndexError):
            start()(VALUES[:4], 5)
    kernel = start()
    assert kernel(VALUES[:4], 5) == 10
    assert kernel.stats.cache_hits
