import subprocess
import sys

from cu_receiver.daemon.heap import HeapTrimmer


def test_the_heap_is_trimmed_once_when_events_have_stopped_and_the_backlog_has_gone():
    trimmer, trims = HeapTrimmer(), []
    ticks = [(0, False), (2, False), (3, False), (3, True), (3, False), (3, False), (4, False)]
    for index, tick in enumerate([*ticks, (4, False)]):
        trimmer._trim = lambda index=index: trims.append(index)
        trimmer.tick(*tick)
    assert trims == [4, 7]


def test_large_arrays_reuse_the_prepared_heap_and_fault_no_pages():
    script = """
import resource, sys, numpy
from cu_receiver.support import heap
heap.prepare()
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    [numpy.ones(3 << 20, "u1") for _ in range(16)]
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
faults()
print(faults())
"""
    assert int(subprocess.check_output([sys.executable, "-c", script])) < 100


def test_what_a_search_takes_is_given_back():
    script = """
import numpy
from cu_receiver.support import heap
heap.prepare()
def resident_mb_after(arrays):
    [numpy.ones(4 << 20, "u1") for _ in range(arrays)]
    heap.trim()
    return int(open("/proc/self/statm").read().split()[1]) / 256
history = numpy.ones((3, 8 << 20), "u1")
usual = resident_mb_after(0)
print(resident_mb_after(40) - usual)
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) < 8
