"""Rows that count many times, and tables of word counts."""

import warnings
from collections import Counter

import numpy as np
import plain
import pyarrow as pa
import pytest
from small_counts import entries_of

from bytespan_hf import ByteSpanError, ByteSpanTrainer, SpanCounts

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus)")


def trainer(**settings):
    return ByteSpanTrainer(**{"vocab_size": 1500, "show_progress": False, **settings})


def weighted(stats, weights):
    return stats.data.table.append_column("n", pa.array(weights))


@pytest.mark.parametrize("method", ["pruning", "incremental"])
def test_a_weight_is_as_good_as_copies_of_the_row(stats, method):
    weights = np.random.default_rng(0).integers(0, 4, len(stats))
    copies = trainer(method=method).count(stats.data.table.take(np.repeat(np.arange(len(stats)), weights)))
    counts = trainer(method=method, weight_column="n").count(weighted(stats, weights))
    assert counts.threshold == copies.threshold
    assert list(entries_of(counts)) == list(entries_of(copies))


def test_fractions_count_on_average_whatever_the_order_and_the_shards(stats, tmp_path):
    table = weighted(stats, np.full(len(stats), 0.3))
    chosen = trainer(weight_column="n", threshold=1.0)
    counts, whole = chosen.count(table), trainer(threshold=1.0).count(stats)
    assert plain.table_of(counts).total() == pytest.approx(0.3 * plain.table_of(whole).total(), rel=0.03)
    shuffled = table.take(np.random.default_rng(0).permutation(len(table)))
    chosen.num_threads = 1
    chosen.count(shuffled[:30]).save(tmp_path / "a.counts")
    assert SpanCounts.load(tmp_path / "a.counts") + chosen.count(shuffled[30:]) == counts
    # Counts with weights serve any trainer, but a trainer with weights needs them.
    assert len(trainer().train_from_counts(counts + whole)) == 1500
    with pytest.raises(ByteSpanError, match="made with no weights"):
        chosen.train_from_counts(whole)


@pytest.mark.parametrize("settings", [{}, {"continuing_subword_prefix": ""}, {"sample_bytes": 10_000}], ids=str)
def test_a_table_of_words_gives_nearly_the_tokenizer_of_its_text(texts, settings):
    words = Counter(word.decode() for text in texts[::2] for word in plain.pretokens(text, "", "general"))
    table = pa.table({"word": list(words), "count": list(words.values())})
    with pytest.warns(UserWarning, match="'count' is not used.*--weight-column count"):
        ignored = trainer(**settings).train_from_iterator(table)
    used = trainer(weight_column="count", **settings).train_from_iterator(table)
    of_text = trainer(**settings).train_from_iterator(texts[::2])
    ignored, used, of_text = (sum(map(len, each(texts[1::2])["input_ids"])) for each in (ignored, used, of_text))
    assert used < 1.02 * of_text and ignored > 1.1 * of_text


@pytest.mark.parametrize(
    ("weight", "fault"),
    [(-1, "-1"), (None, "no 'n'"), (float("nan"), "nan"), (float("inf"), "inf"), ("many", "'many'"), ("1,5", "'1,5'")],
)
def test_a_bad_weight_is_refused_with_its_row(weight, fault):
    rows = [{"text": "one", "n": 2}, {"text": "", "n": None}, {"text": "two", "n": weight}]
    with pytest.raises(ByteSpanError, match=f"row 2 has {fault}"):
        trainer(weight_column="n").train_from_iterator(rows)


def test_other_mistakes_with_weights():
    rows = [{"text": f"word{letter * 3}", "n": 0} for letter in "abcdefghijklmnopqrstuvwxyz" * 2]
    with pytest.raises(ByteSpanError, match=r"weight_column='m' is not a column.*'n'"):
        trainer(weight_column="m").train_from_iterator(rows)
    with pytest.raises(ByteSpanError, match="weights round to 0"), pytest.warns(UserWarning, match="no space before"):
        trainer(weight_column="n").train_from_iterator(rows)
    with pytest.warns(UserWarning, match="multiply them"):
        trainer(weight_column="n").train_from_iterator([{"text": f" {row['text']}", "n": 0.2} for row in rows])


def test_a_csv_of_counts_from_the_shell(run_cli, tmp_path):
    (tmp_path / "words.csv").write_text("word,count\n zebra,1e3\n yak,2\n yaks,1\n yakking,1\n")
    options = ("--weight-column", "count", "--no-prefix", "--vocab-size", 260, "-qo", tmp_path / "out")
    assert run_cli("train", tmp_path / "words.csv", *options).code == 0
    assert '"Ġzebra": 259' in (tmp_path / "out" / "tokenizer.json").read_text(encoding="utf-8")


def test_weights_that_would_overflow_the_counts_are_named():
    rows = [{"text": "one two three " * 1000, "n": 1e12}] * 800
    with pytest.raises(ByteSpanError, match=r"weight_column.*Divide all of the weights"):
        trainer(weight_column="n").train_from_iterator(rows)
    counts = trainer(weight_column="n", threshold=1).count_text(rows[:300])
    assert trainer().train_from_counts(counts).tokenize(" three") == ["Ġthree"]
    with pytest.raises(ByteSpanError, match="Divide all of the weights"):
        counts + counts


def test_a_short_vocabulary_is_blamed_on_the_weights_or_the_budget_that_caused_it(texts):
    with pytest.warns(UserWarning, match=r"The weights in 'n' count only \d% of the text"):
        trainer(vocab_size=3000, weight_column="n").train_from_iterator([{"text": t, "n": 0.002} for t in texts])
    with pytest.warns(UserWarning, match="left out to fit memory_budget"):
        trainer(vocab_size=12_000, memory_budget=1 << 20).train_from_iterator(texts)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["17.311", "9.204", "7.950", "12"], "17.311 in 'n' is read as a fraction"),
        (["70", "20", "9", "99"], "' d' weighs as much as all those beside it"),
        (["70", "20", "9", "4000"], "' d' weighs as much as all those beside it"),
        (["99", "70", "20", "9"], "' a' weighs as much as all those beside it"),
        (["1.250", "0.750", "2.500", "1.000"], None),
        (["1", "2", "30", "4000"], None),
    ],
)
def test_weights_that_may_be_misread_are_warned_of(tmp_path, cells, message):
    rows = [f" {word};{cell}" for word, cell in zip("abcd", cells, strict=True)]
    (tmp_path / "a.csv").write_text("\n".join(["text;n", *rows]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer(weight_column="n").count_files(tmp_path / "a.csv")
    assert [message in str(each.message) for each in caught] == ([True] if message else [])
