import pickle
from collections import Counter

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_counts import LIMITS, entries_of, loaded, scored, stored, trainer

from bytespan_hf import ByteSpanError, SpanCounts

SMALL_BUDGET = 1 << 20


@given(st.lists(plain.awkward_texts, min_size=1, max_size=5), st.sampled_from(["global", "monotonic", "combined"]))
def test_counts_match_a_plain_count(texts, constraint):
    table = scored(texts * 3)
    counts = trainer(constraint=constraint, threshold=1).count(table)
    assert plain.table_of(counts) == plain.word_counts(table.to_pylist(), constraint, 1, "general")


@given(st.lists(plain.awkward_texts, min_size=1, max_size=4), st.sampled_from(["global", "combined"]))
def test_incremental_counts_have_the_spans_of_every_threshold(texts, constraint):
    table = scored(texts * 2)
    entries = list(entries_of(trainer(method="incremental", constraint=constraint).count(table)))
    for level in plain.levels_of([0, 0.3, 0.5, 0.6, 1, 2, 100]):
        found = Counter()
        for text, _, _, tag, change in entries:
            if tag >> 1 <= level and not (len(text) == 2 and text[0] == 32 and not tag & 1):
                found[text, tag & 1] += change
        assert found == plain.span_counts(plain.word_counts(table.to_pylist(), constraint, plain.threshold_at(level)))


@pytest.mark.parametrize("method", ["frequency", "incremental"])
def test_shards_add_up_to_the_whole(stats, tmp_path, method):
    stats = stats.add_column("language", ["zu", "aa", "mm"] * (len(stats) // 3) + ["xx"] * (len(stats) % 3))
    shared = trainer(method=method, threshold=trainer().find_threshold(stats), balance_by="language")
    shards = [shared.count(stats.shard(3, index, contiguous=False)) for index in range(3)]
    sum(shards).save(tmp_path / "sum.counts")
    shared.count(stats).save(tmp_path / "whole.counts")
    assert (tmp_path / "sum.counts").read_bytes() == (tmp_path / "whole.counts").read_bytes()
    assert SpanCounts.load(tmp_path / "sum.counts") == pickle.loads(pickle.dumps(shared.count(stats))) != shards[0]


def test_mismatched_counts_are_refused(stats):
    counts = trainer().count(stats)
    with pytest.raises(ByteSpanError, match="Find one threshold"):
        counts + trainer().count(stats.select(range(5)))
    for settings in (
        {"constraint": "monotonic"},
        {"signal": "entropy"},
        {"threshold": 9.0},
        {"threshold_percentile": 50},
        {"margin": 0.5},
        {"method": "incremental"},
        {"add_prefix_space": True},
        {"special_tokens": ["<s>"]},
    ):
        with pytest.raises(ByteSpanError, match=next(iter(settings))):
            trainer(**settings).train_from_counts(counts)


@pytest.mark.parametrize("method", ["frequency", "incremental", "seeding", "pruning"])
def test_counts_do_not_overflow(stats, method):
    counts = trainer(method=method).count(stats)
    header, arrays = stored(counts)
    arrays["counts"] <<= 31
    if method == "pruning":
        arrays["tags"] |= 0xFFFF
    huge = loaded(header, arrays)
    assert stored(huge + huge)[1]["counts"].max() == 2 * int(arrays["counts"].max())
    large = plain.learned_tokens(trainer(method=method, min_frequency=1 << 32).train_from_counts(huge + huge), 515)
    small = plain.learned_tokens(trainer(method=method, min_frequency=1).train_from_counts(counts), 515)
    # Pruning discounts rare words, and none is rare any more.
    assert len(set(large) & set(small)) > 0.8 * len(small) if method == "pruning" else large == small


@pytest.fixture(scope="module")
def unspaced():
    """Nearly every pre-token is distinct, but for one phrase."""
    random = np.random.default_rng(0)
    phrases = ["".join(map(chr, 0x4E00 + random.integers(0, 40, size))) for size in random.integers(3, 12, 30_000)]
    return scored(["。".join([*phrases[start : start + 50], "常见"]) for start in range(0, len(phrases), 50)])


@pytest.mark.parametrize("method", ["frequency", "incremental"])
def test_a_table_over_budget_is_thinned_alike_in_any_order(unspaced, method):
    exact = trainer(method=method, threshold=1).count(unspaced)
    order = np.random.default_rng(1).permutation(unspaced.num_rows)
    one, other = (
        trainer(method=method, threshold=1, memory_budget=SMALL_BUDGET, num_threads=threads).count(table)
        for table, threads in ((unspaced, 1), (unspaced.take(order), 3))
    )
    assert one == other
    assert exact.floor == 1 < one.floor
    assert 2 * len(stored(one)[1]["data"]) < SMALL_BUDGET / 4 < len(stored(exact)[1]["data"])
    if method == "frequency":
        kept, everything = plain.table_of(one), plain.table_of(exact)
        assert all(everything[word] == count for word, count in kept.items())
        assert all(word in kept for word, count in everything.items() if count >= one.floor)
        assert sum(max(count, one.floor) for count in kept.values()) == pytest.approx(everything.total(), rel=0.05)


@pytest.mark.parametrize("method", ["seeding", "pruning"])
def test_methods_stay_deterministic_over_budget(unspaced, method):
    small = trainer(method=method, memory_budget=SMALL_BUDGET)
    one, other = (small.train_from_dataset(table) for table in (unspaced, unspaced[::-1]))
    assert one.get_vocab() == other.get_vocab()
    assert len(one.tokenize("。常见")) <= 2


@pytest.mark.parametrize("slots_a_part", [512, 1 << 19])
def test_spilling_to_disk_loses_nothing(stats, monkeypatch, slots_a_part):
    monkeypatch.setattr(LIMITS["slots of a spilled part"], slots_a_part)
    spilled = trainer(memory_budget=4 * SMALL_BUDGET, num_threads=16).count(stats)
    assert spilled.floor == 1
    assert spilled == trainer().count(stats)


@pytest.fixture(scope="module")
def saved(stats, tmp_path_factory):
    path = tmp_path_factory.mktemp("counts") / "a.counts"
    trainer(pre_tokenizer="words").count(stats.select(range(2))).save(path)
    return path


@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_damaged_file_is_named(saved, share, flip):
    content, path = bytearray(saved.read_bytes()), saved.with_name("damaged.counts")
    position = int(share * len(content))
    content[position] ^= flip
    path.write_bytes(content if flip else content[:position])
    try:
        loaded = SpanCounts.load(path)
    except ByteSpanError as error:
        assert "damaged.counts" in str(error)
    else:  # Only the header's padding can change unnoticed.
        assert loaded == SpanCounts.load(saved)


@pytest.mark.parametrize(
    ("name", "value"), [("lengths", 0), ("lengths", 999), ("tags", 1 << 20), ("counts", -1), ("cuts", 0)]
)
def test_impossible_arrays_are_refused_even_with_a_right_checksum(saved, name, value):
    header, arrays = stored(SpanCounts.load(saved))
    assert loaded(header, arrays) == SpanCounts.load(saved)
    arrays[name][0] = value
    with pytest.raises(ByteSpanError, match=r"edited\.counts is damaged"):
        loaded(header, arrays)


def test_a_later_format_asks_for_an_upgrade():
    with pytest.raises(ByteSpanError, match=r"version 99.*Upgrade"):
        loaded({"format": "span counts", "format_version": 99}, {"other": np.ones(1)})


@given(st.lists(plain.awkward_texts.filter(lambda text: len(text) < 60), min_size=1, max_size=5))
def test_a_words_entries_add_up_to_its_documents(texts):
    found = Counter()
    for entry in entries_of(trainer(threshold=1).count(scored(texts * 2))):
        found[entry.text] += entry.tag
    assert found == Counter(word for text in texts * 2 for word in set(plain.pretokens(text, pattern="general")))


def test_documents_stop_at_their_limit_and_leave_the_group_alone():
    counts = trainer(threshold=1).count(scored(["a"] * 40_000))
    assert [(entry.group, entry.tag) for entry in entries_of(counts + counts)] == [(0, 0xFFFF)]


def test_shards_that_were_each_thinned_add_up_with_no_bias_and_a_true_floor():
    random = np.random.default_rng(0)
    words = [" " + "".join(random.choice(list("abcdefgh"), 9)) for _ in range(30_000)]
    shards = [scored(["".join(random.choice(words, 60_000 + shard))], shard) for shard in range(12)]
    chosen = trainer(threshold=np.float32(1e9), memory_budget=SMALL_BUDGET)
    parts = [chosen.count(shard) for shard in shards]
    assert min(part.floor for part in parts) > 4
    total = sum(loaded(header | {"memory_budget": 1 << 30}, arrays) for header, arrays in map(stored, parts))
    header, arrays = stored(total)
    estimated = np.maximum(arrays["counts"], header["group_floors"]) @ arrays["lengths"]
    assert estimated == pytest.approx(total.bytes, rel=0.03)
    # Each word is seen about 24 times in all, and twice in a shard.
    assert len({entry.text for entry in entries_of(total)}) > 0.6 * len(words)
    assert total.floor == 1 + sum(part.floor - 1 for part in parts)
    assert f"seen under {total.floor:,} times in all may be missing" in total.summary()


def test_a_small_group_is_not_thinned_for_the_sake_of_a_large_one(unspaced):
    labelled = unspaced.append_column("part", [["small"] * 3 + ["large"] * (unspaced.num_rows - 3)])
    counts = trainer(threshold=1, balance_by="part", memory_budget=SMALL_BUDGET).count(labelled)
    assert plain.table_of(counts, "small") == plain.table_of(trainer(threshold=1).count(unspaced[:3]))
    assert counts.floor > 1 and stored(loaded(*stored(counts)))[0]["group_floors"] == [counts.floor, 1]
