"""Counts the vector registers that the main kernels spill in their inner loops, for several CPUs.

    .venv/bin/python -m tools.spills

The kernels are compiled once, and LLVM then generates each CPU's code from the same program. An
inner loop is a stretch with multiply-adds that branches back to its own label.
"""

import re

import llvmlite.binding as llvm
import numba

from cu_receiver import jit
from cu_receiver.detection import soft_cancellation, wl_mmse_sic
from cu_receiver.estimation.blind import follower
from cu_receiver.jit.compilers import LeanCompiler
from cu_receiver.model import correlation, propagation
from cu_receiver.receiver import warm_up

KERNELS = [
    soft_cancellation._cancel,
    propagation._subtract_arrival,
    correlation._correlate,
    wl_mmse_sic._detect,
    follower._track,
]
# A kernel with arrays on its stack finds its spills by a third register: rbx, or x19.
_FRAME = r"\(%r(?:[sb]p|bx)\)"
X86 = ("x86_64-unknown-linux-gnu", r"\bvfn?m(add|sub)", rf"[yz]mm.*{_FRAME}|{_FRAME}.*[yz]mm")
ARM = ("aarch64-unknown-linux-gnu", r"\bfml[as]\b", r"\b(ld|st)u?[rp]\s+q\d+.*\[(sp|x29|x19)")
CPUS = {"znver3": X86, "znver4": X86, "cortex-a76": ARM}


def program_of(kernel):
    """A cached kernel keeps no source form, so it is compiled anew."""
    compiler = numba.njit(_nrt=False, pipeline_class=LeanCompiler, **jit._OPTIONS)
    fresh, signature = compiler(kernel.py_func), kernel.signatures[0]
    fresh.compile(signature)
    return re.sub(r"^target .*$", "", fresh.inspect_llvm(signature), flags=re.MULTILINE)


def inner_loops(program, cpu):
    triple, multiply_add, spill = CPUS[cpu]
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, opt=3)
    module = llvm.parse_assembly(program)
    module.triple, module.data_layout = triple, str(machine.target_data)
    pieces = re.split(r"^(\.LBB\w+):", machine.emit_assembly(module), flags=re.MULTILINE)
    loops = [
        code
        for label, code in zip(pieces[1::2], pieces[2::2], strict=True)
        if re.search(re.escape(label) + r"\b", code) and re.search(multiply_add, code)
    ]
    return [sum(len(re.findall(each, code)) for code in loops) for each in (spill, multiply_add)]


if __name__ == "__main__":
    warm_up()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    print("| stack references / multiply-adds | " + " | ".join(CPUS) + " |\n|---|---|---|---|")
    for kernel in KERNELS:
        program = program_of(kernel)
        counts = ("{} / {}".format(*inner_loops(program, cpu)) for cpu in CPUS)
        print(f"| `{kernel.__name__}` | " + " | ".join(counts) + " |", flush=True)
