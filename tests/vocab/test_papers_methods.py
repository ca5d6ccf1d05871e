"""The paper's three methods, against plain versions."""

from collections import Counter
from itertools import zip_longest

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bytespan_hf import ByteSpanTrainer

BASE = 771
pytestmark = pytest.mark.filterwarnings("ignore:The vocabulary has")


def learn(rows, size, **settings):
    trainer = ByteSpanTrainer(BASE + size, show_progress=False, **settings)
    return plain.learned_tokens(trainer.train_from_dataset(rows))


@pytest.fixture(scope="module")
def rows(stats):
    return stats.select(range(12)).to_list()


@pytest.mark.parametrize("constraint", ["global", "monotonic", "combined"])
def test_frequency_takes_the_most_frequent_spans(rows, constraint):
    spans = plain.span_counts(plain.word_counts(rows, constraint, 0.7))
    settings = {"method": "frequency", "constraint": constraint, "threshold": 0.7}
    assert learn(rows, 300, **settings) == plain.ranked(spans)[:300]
    short = [span for span in plain.ranked(spans, 4) if len(span[0]) <= 3]
    assert learn(rows, 5000, min_frequency=4, max_token_length=3, **settings) == short


def test_groups_take_turns(rows):
    rows = [row | {"kind": "cab"[min(index, 2)]} for index, row in enumerate(rows)]
    lists = [
        plain.ranked(plain.span_counts(plain.word_counts([row for row in rows if row["kind"] == kind], "monotonic")))
        for kind in "abc"
    ]
    expected = list(dict.fromkeys(span for turn in zip_longest(*lists) for span in turn if span))
    assert learn(rows, 500, method="frequency", constraint="monotonic", balance_by="kind") == expected[:500]


@pytest.mark.parametrize("size", [40, 150, 5000])
def test_incremental_stops_at_the_first_threshold_that_fills_the_vocabulary(rows, size):
    # Values on a coarse grid leave few thresholds to try one by one.
    rows = [row | {"surprisal": np.ceil(row["surprisal"]).clip(1, 8).tolist()} for row in rows]
    found = [
        plain.ranked(plain.span_counts(plain.word_counts(rows, "global", plain.threshold_at(level + 1))), 4)[:size]
        for level in plain.levels_of(range(1, 9))
    ]
    assert learn(rows, size, method="incremental", min_frequency=4) == max(found, key=len)


@pytest.mark.parametrize("fraction", [0, 0.9])
def test_seeding_is_bpe_over_the_chosen_spans(rows, fraction):
    words = plain.word_counts(rows[:6], "monotonic")
    seeds = plain.ranked(plain.span_counts(words))[: max(0, int(fraction * (BASE + 150)) - BASE)]
    found = learn(rows[:6], 150, method="seeding", constraint="monotonic", seed_fraction=fraction)
    assert found == plain.seeded_bpe(words, seeds, 150)


@given(st.lists(st.text("aab ", min_size=1, max_size=30), min_size=1, max_size=8), st.integers(0, 8), st.integers(0))
def test_seeding_on_repetitive_words(texts, seeds, seed):
    random = np.random.default_rng(seed)
    rows = [{"text": text, "surprisal": random.random(len(text)).tolist()} for text in texts]
    words = plain.word_counts(rows, "monotonic")
    fraction = (BASE + seeds + 0.5) / (BASE + 30)
    expected = plain.seeded_bpe(words, plain.ranked(plain.span_counts(words))[:seeds], 30)
    assert learn(rows, 30, method="seeding", constraint="monotonic", seed_fraction=fraction) == expected


def test_seeding_everything_is_the_frequency_method(rows):
    assert learn(rows, 300, method="seeding", seed_fraction=1.0) == learn(rows, 300, method="frequency")


def test_incremental_wants_twenty_occurrences_unless_told_otherwise():
    rows = [{"text": "abc", "surprisal": [1, 1, 1]}] * 20 + [{"text": "xyz", "surprisal": [1, 1, 1]}] * 19
    assert learn(rows, 5, method="incremental") == [(b"abc", 0)]
    assert Counter(learn(rows, 5, method="incremental", min_frequency=0)) == {(b"abc", 0): 1, (b"xyz", 0): 1}
