"""Lean code has a compiler of its own, and must still mean what it does in Python."""

import gc
import os
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import codegen, targetconfig
from numba.extending import overload

from cu_receiver import jit
from cu_receiver.jit.compilers import LeanCompiler
from cu_receiver.jit.lanes import get, larger, put, smaller

lean = numba.njit(_nrt=False, pipeline_class=LeanCompiler, **jit._OPTIONS)  # and never cached


class Pair(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    swapped: bool


def test_loops_count_as_in_python():
    @lean
    def digests(start, stop, step):
        upto = between = stepped = numbered = 0
        for value in range(stop):
            upto = 7 * upto + value + 1
        for value in range(start, stop):
            between = 7 * between + value + 1
        for value in range(start, stop, step):
            stepped = 7 * stepped + value + 1
        either = range(start, stop) if start else range(stop, start, -1)
        for place, value in enumerate(either):
            numbered += place * value
        for value in either:
            numbered = 7 * numbered + value
        return upto, between, stepped, numbered

    for bounds in (0, 5, 2), (-3, 4, 3), (4, 4, 1), (6, -2, -3), (2, 3, -1), (0, -1, 1):
        assert digests(*bounds) == digests.py_func(*bounds), bounds
    with pytest.raises(ValueError, match="must not be zero"):
        digests(0, 5, 0)


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, np.flip])
def test_arrays_are_indexed_as_in_numpy(layout):
    @lean
    def shuffle(cube, flags, at, small):
        plane, row = cube[at], cube[small, at]
        cube[0, at, small] = plane[-1, 2] + row[at]
        row[small] = at**2
        cube[1, 0] = cube[0, 1:][1, 0]
        flags[at] = not flags[small]
        return plane.shape, plane.size, plane.strides, row.size, len(row), len(cube.shape)

    def outcome(function):
        cube, flags = layout(np.arange(60, dtype=np.float32).reshape(3, 4, 5)), np.zeros(4, bool)
        return function(cube, flags, -2, np.uint8(1)), cube.tolist(), flags.tolist()

    assert outcome(shuffle) == outcome(shuffle.py_func)


def test_a_variable_keeps_its_value_from_an_earlier_round_of_a_loop():
    @lean
    def held_sum(values):
        total = 0
        for value in values:
            if value > 0:
                held = value
            total += held
        return total, held

    assert held_sum(np.array([3, -1, 4, -5, -2])) == (18, 4)


@pytest.mark.parametrize("value", [-1.5, np.float32(0.1), 3, 1 - 2j])
def test_powers_are_as_in_numba(value):
    def powers(x):
        return x**2, x**3, 2**x

    assert lean(powers)(value) == pytest.approx(numba.njit(powers)(value), rel=1e-7)


def test_a_square_compiles_to_no_loop():
    square = lean(lambda x: x**2)
    assert square(1.5) == 2.25
    kernel = square.inspect_llvm(square.signatures[0]).split("\ndefine ")[1]
    assert kernel.count("fmul") == 1
    assert " br " not in kernel


@pytest.mark.parametrize("choice", [smaller, larger])
def test_a_choice_that_is_stored_back_compiles_to_no_masked_store(choice):
    @lean
    def keep(rows, others):
        for row in range(len(rows)):
            put(rows, row, choice(get(rows, row), get(others, row)))

    rows, others = np.random.default_rng(0).standard_normal((2, 5, 8), np.float32)
    wanted = (np.minimum if choice is smaller else np.maximum)(rows, others)
    keep(rows, others)
    assert np.array_equal(rows, wanted)
    assert "vmaskmov" not in keep.inspect_asm(keep.signatures[0])


def scaled_item(pair, at, scale=2.0, offset=None):
    if at > 99:
        raise ValueError("too far")
    value = scale * (pair.right if pair.swapped else pair.left)[at]
    return value if offset is None else value + offset


@pytest.mark.parametrize("compiler", [lean, numba.njit])
def test_a_subroutine_takes_tuples_and_defaults_and_passes_exceptions_on(compiler):
    part = jit.subroutine(scaled_item)
    caller = compiler(lambda pair, at: (part(pair, at), part(pair, at, offset=0.5, scale=3.0)))
    pair = Pair(np.array([1.0, 2.0]), np.array([10.0, 20.0]), True)
    assert caller(pair, 1) == (40, 60.5)
    with pytest.raises(ValueError, match="too far"):
        caller(pair, 100)


def test_a_subroutine_is_compiled_once_for_all_constants():
    double = jit.subroutine(lambda value: 2 * value)
    assert lean(lambda value: double(1) + double(2) + double(value))(3) == 12
    assert len(double.signatures) == 1


def test_an_index_is_checked_in_a_subroutine_on_request():
    program = """
import numpy as np, pytest
from cu_receiver.jit import subroutine
from tests.jit.test_compilers import lean

@subroutine
def copy(rows, source, row, column):
    rows[0, column] = rows[row][source]

caller, rows = lean(lambda rows, a, b, c: copy(rows, a, b, c)), np.zeros((3, 3))
caller(rows, 2, -3, 2)
for indices in (3, 0, 0), (0, -4, 0), (0, 0, 3):
    with pytest.raises(IndexError):
        caller(rows, *indices)
"""
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    assert subprocess.run([sys.executable, "-c", program], env=checked).returncode == 0


def test_lean_code_and_other_code_each_get_the_overload_for_their_own_options():
    def counts_references():
        raise NotImplementedError

    @overload(counts_references)
    def _():
        answer = bool(targetconfig.ConfigStack().top().nrt)
        return lambda: answer

    answers = [compiler(lambda: counts_references())() for compiler in (lean, numba.njit) * 2]
    assert answers == [False, True, False, True]


def test_llvm_is_given_under_half_of_what_numba_would_write(monkeypatch):
    """If a new numba stopped calling our methods, compiling would only become slow again."""
    sizes, add = [], codegen.CPUCodeLibrary.add_ir_module

    def add_counted(library, module):
        if module.name != "wrapper":
            sizes[-1] += sum(len(b.instructions) for f in module.functions for b in f.blocks)
        add(library, module)

    def row_sum(pair, row):
        total = 0.0
        for column in range(pair.left.shape[1]):
            total += pair.left[row, column] * pair.right[row][column]
        return total

    def size(compiler, part):
        sizes.append(0)
        caller = compiler(lambda pair: part(pair, len(pair.left) - 1))
        assert caller(Pair(np.eye(2), np.eye(2), False)) == 1
        return sizes[-1]

    plain = numba.njit(_nrt=False, **jit._OPTIONS)
    lean(lambda: 0)()  # numba compiles its own runtime first
    monkeypatch.setattr(codegen.CPUCodeLibrary, "add_ir_module", add_counted)
    assert 0 < size(lean, jit.subroutine(row_sum)) < size(plain, plain(row_sum)) / 2


@pytest.mark.parametrize("collecting", [True, False])
def test_the_garbage_collector_is_left_as_it_was_even_by_a_failure(collecting, monkeypatch):
    monkeypatch.setattr(jit, "_kernels", [])
    broken = jit.lean_kernel(lambda value: value.missing)
    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            broken(1)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


def test_a_kernel_can_be_defined_with_numba_switched_off(monkeypatch):
    monkeypatch.setattr(jit, "_kernels", [])
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    assert jit.lean_kernel(lambda text: text.title())("plain") == "Plain"
