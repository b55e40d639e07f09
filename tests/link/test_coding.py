"""The convolutional code, against komm and against plain numpy."""

import itertools
from fractions import Fraction

import komm
import numpy as np
import pytest

from cu_receiver.link import viterbi
from cu_receiver.link.convolutional import CODE_RATES, encode, kept_positions
from cu_receiver.link.deframer import SYNC_THRESHOLD, find_sync, sync_patterns
from cu_receiver.link.layout import RATE_WORDS, SYNC_WORD, layouts
from cu_receiver.waveform import Modulation, rotations, turn_back

BITS = 204  # with the tail, a whole number of periods at every rate


@pytest.fixture(scope="module")
def komm_code():
    # komm writes a generator with the present input in its lowest bit.
    code = komm.ConvolutionalCode([[int(f"{g:07b}"[::-1], 2) for g in (0o171, 0o133)]])
    return komm.TerminatedConvolutionalCode(code, BITS, "zero-termination")


@pytest.mark.parametrize("rate", CODE_RATES)
def test_encoder_and_decoder_agree_with_komm(komm_code, rate):
    rng = np.random.default_rng(1)
    kept = kept_positions(BITS, rate)
    assert Fraction(BITS + 6, len(kept)) == Fraction(rate)
    message = rng.integers(0, 2, BITS, dtype=np.uint8)
    word = encode(message, rate)
    assert np.array_equal(word, komm_code.encode(message.astype(int))[kept])

    # So noisy that both decode wrongly: they must then make the very same mistakes.
    soft = (1 - 2.0 * word + 1.1 * rng.standard_normal(len(word))).astype(np.float32)
    unpunctured = np.zeros(komm_code.length)
    unpunctured[kept] = soft
    theirs = komm.ViterbiDecoder(komm_code, input_type="soft").decode(unpunctured)
    assert not np.array_equal(theirs, message)
    assert np.array_equal(viterbi.decode(soft, BITS, rate), theirs)


@pytest.mark.parametrize("rate", CODE_RATES)
def test_decoder_picks_the_best_of_all_code_words(rate):
    messages = np.array(list(itertools.product([0, 1], repeat=9)), np.uint8)
    symbols = 1 - 2.0 * np.array([encode(message, rate) for message in messages])
    for soft in np.random.default_rng(2).standard_normal((20, symbols.shape[1]), np.float32):
        assert np.array_equal(viterbi.decode(soft, 9, rate), messages[np.argmax(symbols @ soft)])


@pytest.mark.parametrize("errors", [0, 12, 13, 51, 52, 64])
def test_sync_search_matches_numpy(errors):
    soft = np.random.default_rng(errors).standard_normal((300, 12), np.float32)
    cells, symbols = layouts(12)["1/2"].sync_cells, 1 - 2 * SYNC_WORD.astype(np.int64)
    soft.ravel()[12 * 77 + cells] = symbols * np.where(np.arange(64) < errors, -1, 1)
    scores = np.sign(soft.ravel()[12 * np.arange(290)[:, None] + cells]) @ symbols
    hits = [(i, 2 * (score < 0)) for i, score in enumerate(scores) if abs(score) >= SYNC_THRESHOLD]
    assert bool(hits) == (errors not in (13, 51))
    assert find_sync(soft, 290, cells[None], symbols[None]) == [*hits, (290, 0)][0]


def test_a_turned_preamble_is_found_in_its_place_with_its_turn_at_any_width():
    for used in range(4, 257):
        layout = layouts.__wrapped__(used, Modulation.QPSK)["7/8"]
        for rate_word in RATE_WORDS.values():
            soft = np.zeros((3 * layout.preamble_blocks, layout.width), np.float32)
            preamble = soft[layout.preamble_blocks :].ravel()
            preamble[layout.sync_cells] = 1 - 2.0 * SYNC_WORD
            preamble[layout.rate_cells] = 1 - 2.0 * rate_word
            starts, patterns = 2 * layout.preamble_blocks, sync_patterns(layout)
            for turns in rotations(Modulation.QPSK):
                turned = turn_back(soft, Modulation.QPSK, -turns)
                assert find_sync(turned, starts, *patterns) == (layout.preamble_blocks, turns)


def test_rate_words_are_far_apart():
    pairs = itertools.combinations(RATE_WORDS.values(), 2)
    assert min(np.count_nonzero(a != b) for a, b in pairs) >= 24


@pytest.mark.parametrize("modulation", Modulation)
def test_no_two_bits_share_a_cell_at_any_width(modulation):
    for used in range(4, 257):
        for layout in layouts.__wrapped__(used, modulation).values():
            cells = np.concatenate([layout.sync_cells, layout.rate_cells, layout.code_cells])
            assert np.bincount(cells).max() == 1
            assert cells.max() < layout.blocks * layout.width
