import inspect
import json
import pickle
import re
import warnings

import datasets
import numpy as np
import plain
import pyarrow as pa
import pytest
from small_counts import LIMITS, trainer
from tokenizers.trainers import BpeTrainer

from bytespan_hf import ByteSpanError, ByteSpanTrainer, score_dataset

METHODS = ["frequency", "incremental", "seeding", "pruning"]


def file_of(tokenizer):
    return tokenizer.backend_tokenizer.to_str()


@pytest.fixture
def small_tables(monkeypatch):
    """So that even a small corpus is shared among threads."""
    monkeypatch.setattr(LIMITS["bytes of a table"], 4000)


@pytest.mark.parametrize("balance_by", [None, "part"])
@pytest.mark.parametrize("method", METHODS)
def test_the_size_is_exact_and_the_file_the_same_in_any_order(stats, small_tables, method, balance_by):
    stats = stats.add_column("part", [index % 7 // 3 for index in range(len(stats))])
    settings = {"method": method, "balance_by": balance_by, "min_frequency": 3}
    first = trainer(num_threads=1, **settings).train_from_dataset(stats)
    assert len(first) == 1200
    assert file_of(first) == file_of(trainer(num_threads=3, **settings).train_from_dataset(stats.shuffle(seed=1)))


def test_raw_text_gives_the_same_file_by_every_route(texts, small_tables, tmp_path):
    expected = file_of(trainer().train_from_iterator(texts))
    (tmp_path / "a.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
    batches = (texts[start : start + 9] for start in range(0, len(texts), 9))
    assert file_of(trainer(num_threads=1).train_from_iterator(batches, length=len(texts))) == expected
    assert file_of(trainer().train_from_iterator(datasets.Dataset.from_dict({"text": texts[::-1]}))) == expected
    assert file_of(trainer().train([tmp_path / "a.jsonl"])) == expected


def test_a_given_model_supplies_the_signal(texts, lm, stats, tmp_path):
    lm.save_pretrained(tmp_path)
    expected = trainer(signal="entropy").count(stats)
    assert trainer(signal="entropy").count_text(iter(texts[1::2]), lm) == expected
    assert trainer(signal="entropy").count_text(texts[1::2], tmp_path) == expected


def test_views_of_a_dataset_count_only_their_own_rows(stats):
    expected = trainer().count(stats.to_list()[10:40:2])
    wanted = set(stats["text"][10:40:2])
    views = [
        stats.select(range(10, 40, 2)),
        stats.filter(lambda row: row["text"] in wanted).shuffle(seed=0).with_format("numpy"),
        datasets.DatasetDict(test=stats, train=stats.select(range(10, 40, 2))),
        stats.select(range(10, 40, 2)).to_iterable_dataset(),
        stats.to_iterable_dataset().filter(lambda row: row["text"] in wanted),
    ]
    assert all(trainer().count(view) == expected for view in views)
    assert trainer().count(stats.select(range(10, 40))) == trainer().count(stats.to_list()[10:40])


def test_a_stream_that_can_be_read_once_works_with_a_percentile(stats, small_tables):
    assert trainer().count(row for row in stats.to_list()) == trainer().count(stats)


def test_releasing_a_mapped_datasets_pages_changes_nothing(stats, tmp_path, monkeypatch):
    monkeypatch.setattr(LIMITS["bytes between releases of pages"], 1000)
    stats.save_to_disk(str(tmp_path))
    assert trainer().count(datasets.load_from_disk(str(tmp_path))) == trainer().count(stats)


@pytest.mark.parametrize(
    "kind", [pa.list_(pa.float16()), pa.list_(pa.float64()), pa.large_list(pa.float32()), pa.list_(pa.int8())]
)
def test_signals_of_any_numeric_type_and_in_many_chunks(stats, kind):
    rows = [{"text": row["text"], "own": np.ceil(row["surprisal"]).tolist()} for row in stats.select(range(9))]
    table = pa.Table.from_pylist(rows).cast(pa.schema({"text": pa.large_string(), "own": kind}))
    chunked = pa.concat_tables([table.slice(index, 1) for index in range(9)])
    assert trainer(signal="own").count(chunked) == trainer(signal="own").count(rows)


def test_the_authors_layout(stats):
    rows = [{"text": " " + row["text"], "surprisal": [9.0, *row["surprisal"]]} for row in stats.select(range(6))]

    id_of = {byte: index for index, byte in enumerate(plain.BYTE_OF.values(), 2)}

    def ids(row):
        return [id_of[byte] for byte in row["text"].encode()]

    theirs = [{"text": row["text"][1:], "input_ids": ids(row), "Surprisal": row["surprisal"]} for row in rows]
    packed = {
        "input_ids": [token for row in rows for token in [*ids(row), 1]] + [0, 0],
        "Surprisal": [value for row in rows for value in [*row["surprisal"], 5.0]] + [7.0, 7.0],
    }
    assert trainer().count(theirs) == trainer().count(rows)
    assert plain.table_of(trainer().count([packed])) == plain.table_of(trainer().count(rows))


def test_special_tokens_are_never_learned_from():
    text = "ab<|endoftext|><s>cd <<s>x<s"
    counts = trainer(special_tokens=["<|endoftext|>", "<s>", "<s>x"], threshold=2, add_prefix_space=True).count(
        [{"text": text, "surprisal": [1.0] * len(text)}]
    )
    assert plain.table_of(counts) == {(b" ab",): 1, (b" cd",): 1, (b" <",): 2, (b"s",): 1}


def test_null_and_empty_rows_are_skipped_and_counted():
    rows = [{"text": None, "surprisal": None}, {"text": "ab", "surprisal": [2, 1]}, {"text": "", "surprisal": []}]
    counts = trainer().count(rows)
    assert (counts.documents, counts.bytes, counts.skipped) == (1, 2, 2)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"text": "abc", "surprisal": [1.0, 2.0]}, "row 700 has 3 bytes but 2 values"),
        ({"text": "café", "surprisal": [1.0] * 4}, "row 700 .* one for each character"),
        ({"text": "abc", "surprisal": None}, "row 700 has 3 bytes but 0 values"),
        ({"text": "abc", "surprisal": [1.0, np.nan, 1.0]}, "row 700, byte 1: 'surprisal' is NaN"),
        ({"text": "abc", "surprisal": [1.0, 1.0, None]}, "row 700, byte 2: 'surprisal' is NaN or missing"),
        ({"text": "abc", "surprisal": [-1.0, -2.0, -3.0]}, "row 700, byte 0.*log-probabilities"),
        ({"text": "a\ud800", "surprisal": [1.0] * 4}, "row 700 has a lone surrogate at position 1"),
        ({"text": b"a\xff", "surprisal": [1.0] * 2}, "row 700 is not valid UTF-8 at byte 1"),
        ({"text": 5, "surprisal": [1.0]}, "row 700.* must be a string"),
    ],
)
def test_a_bad_row_is_named(row, message, small_tables):
    with pytest.raises(ByteSpanError, match=message):
        trainer().train_from_dataset([{"text": "ok", "surprisal": [2.0, 1.0]}] * 700 + [row])


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({"text": ["a"], "id": [1]}, {}, "no signal column 'surprisal'.*text, id.*score_dataset"),
        ({"year": [1], "surprisal": [[1.0]]}, {}, 'no "text" column, and no text but labels'),
        ({"text": ["a"], "surprisal": [1.0]}, {}, "list of numbers"),
        ({"input_ids": [[5, 300]], "Surprisal": [[1.0, 1.0]]}, {}, "row 0, byte 1: 300 is not the id of a byte"),
        ({"text": ["a"], "surprisal": [[1.0]]}, {"balance_by": "language"}, "'language' is not a column"),
        ({"text": ["a", "b"], "surprisal": [[1.0]] * 2, "l": ["x", None]}, {"balance_by": "l"}, "row 1 has no 'l'"),
        ({"text": [], "surprisal": []}, {}, "corpus is empty"),
        ({"text": [""], "surprisal": [[]]}, {"method": "incremental"}, "corpus is empty"),
        ({"text": ["<|unk|>"], "surprisal": [[1.0] * 7]}, {}, "nothing but special tokens"),
    ],
)
def test_a_bad_dataset_is_explained(columns, settings, message):
    with pytest.raises(ByteSpanError, match=message):
        trainer(**settings).train_from_dataset(datasets.Dataset.from_dict(columns))


def test_only_the_train_split_is_taken(stats):
    with pytest.raises(ByteSpanError, match='no "train" split'):
        trainer().count(datasets.DatasetDict(a=stats, b=stats))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"vocab_size": 770, "method": "frequency"}, "minimum with these settings is 771"),
        ({"vocab_size": 514, "method": "pruning"}, "minimum with these settings is 515"),
        ({"vocab_size": 10**9}, "16,777,216"),
        ({"vocab_size": 1000.5}, "whole number"),
        ({"limit_alphabet": 100}, "every byte needs a token"),
        ({"end_of_word_suffix": "</w>"}, "only continuations"),
        ({"method": "incremental", "constraint": "monotonic"}, "has none"),
        ({"constraint": "local"}, "global, monotonic, combined"),
        ({"threshold": float("nan")}, "threshold=nan"),
        ({"threshold_percentile": 101}, "from 0 to 100"),
        ({"seed_fraction": 2}, "from 0 to 1"),
        ({"margin": -1}, "margin=-1"),
        ({"boundary_weight": -1}, "boundary_weight=-1"),
        ({"min_frequency": -1}, "min_frequency=-1"),
        ({"max_token_length": 0}, "max_token_length=0"),
        ({"num_threads": 0}, "num_threads=0"),
        ({"special_tokens": "<s>"}, "must be a list"),
        ({"special_tokens": [""]}, "non-empty string"),
        ({"progress_format": "bars"}, "indicatif"),
    ],
)
def test_an_impossible_setting_is_refused_at_once(settings, message):
    with pytest.raises(ByteSpanError, match=message):
        trainer(**settings)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("text", ["a", "the cat sat on the mat"])
def test_too_little_text_gives_a_smaller_vocabulary_and_a_warning(method, text):
    with pytest.warns(UserWarning, match="not 1,200.*too few candidates"):
        tokenizer = trainer(method=method).train_from_iterator([text])
    assert len(tokenizer) < 1200
    assert tokenizer.decode(tokenizer.encode("the mat")) == "the mat"


def test_it_takes_bpetrainers_arguments():
    theirs = set(re.findall(r"(\w+)=", BpeTrainer.__text_signature__ or "")) | {"vocab_size", "max_token_length"}
    assert theirs <= set(inspect.signature(ByteSpanTrainer).parameters)


def test_settings_are_attributes_that_pickle_and_show(stats):
    original = ByteSpanTrainer(1000, show_progress=False, constraint="monotonic")
    assert repr(original) == "ByteSpanTrainer(vocab_size=1000, show_progress=False, constraint='monotonic')"
    copy = pickle.loads(pickle.dumps(original))
    copy.vocab_size = 900
    assert len(copy.train_from_dataset(stats)) == 900
    copy.vocab_size = 9
    with pytest.raises(ByteSpanError, match="too small"):
        copy.train_from_dataset(stats)


def test_progress_is_a_bar_or_json_or_nothing(texts, capfd):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        trainer(continuing_subword_prefix="").train_from_iterator(texts)
    assert capfd.readouterr() == ("", "")
    trainer(show_progress=True).train_from_iterator(texts)
    assert "Counting spans: 100%" in capfd.readouterr().err
    trainer(show_progress=True, progress_format="json").train_from_iterator(texts)
    reports = [json.loads(line) for line in capfd.readouterr().err.splitlines()]
    last = [report for report in reports if report["stage"] == "Counting spans"][-1]
    assert last["current"] == last["total"] == pytest.approx(len("".join(texts).encode()), rel=0.1)


def test_a_stats_file_without_the_signal_is_not_scored_silently(lm, texts, tmp_path):
    score_dataset(texts[:3], lm, "entropy", show_progress=False).to_parquet(tmp_path / "stats.parquet")
    with pytest.raises(ByteSpanError, match="no signal column 'surprisal'"):
        trainer().train(tmp_path / "stats.parquet")
