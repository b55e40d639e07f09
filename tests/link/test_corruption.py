"""A short, seeded run of the fuzzer, which holds the assertions about each case."""

from collections import Counter

from tools.fuzz_link import run_case


def test_no_corruption_yields_a_wrong_file():
    reached = sum(map(run_case, range(60)), Counter())
    assert 0 < reached["files"] < reached["cases"]
    assert reached["its hash is wrong; collecting it again"] > 0
