"""The same text is found in nested and several fields, whether they come in a file or in an object."""

import json
from pathlib import Path

import datasets
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_files import (
    FORMS,
    account,
    as_corpus,
    documents,
    in_tmp_path,  # noqa: F401
    opened,
    refusal,
    texts_of,
    write,
)
from small_models import EchoLM

from bytespan_hf import ByteSpanError, ByteSpanTrainer, evaluate, score_dataset
from bytespan_hf.corpus import repeatable

HASH = "9f" * 32
CHATS = [
    {"id": HASH, "messages": [{"role": "user", "content": "Où?"}, {"role": "assistant", "content": "Over here."}]},
    {"id": HASH, "messages": [{"role": "user", "content": "Bye now"}, {"role": "tool", "content": None}]},
]
SPOKEN = ["Où?\nOver here.", "Bye now"]
PAIRS = [
    {"id": "a1", "translation": {"en": "a cat", "fi": "kissa"}},
    {"id": "a2", "translation": {"en": "no", "fi": "ei"}},
]
TASKS = [{"task": "Add up", "input": "", "answer": "It is 3"}, {"task": "Say", "input": "hi", "answer": "Hi!"}]
SHAPES = {
    "messages": (CHATS, None, SPOKEN),
    "a path": (CHATS, "Messages.role", ["user\nassistant", "user\ntool"]),
    "conversations": ([{"id": "x", "conversations": [{"from": "human", "value": "Hi"}] * 2}], None, ["Hi\nHi"]),
    "translation": (PAIRS, None, ["a cat\nkissa", "no\nei"]),
    "one language": (PAIRS, "translation.fi", ["kissa", "ei"]),
    "any languages": ([{"translation": {"language": ["en", "fi"], "translation": ["no", "ei"]}}], None, ["no\nei"]),
    "several": (TASKS, ["answer", "input", "task"], ["It is 3\nAdd up", "Hi!\nhi\nSay"]),
    "text and more": ([{"title": "T", "text": "body"}], ["title", "text"], ["T\nbody"]),
    "lists in lists": ([{"n": 1, "a": [{"b": [{"c": "x"}, {"c": "y"}]}, {"b": []}]}], "a.b.c", ["x\ny"]),
    "a dot in a name": ([{"a.b": "flat", "a": {"b": "nested"}}], "a.b", ["flat"]),
    "a hash and nested prose": ([{"key": HASH, "parts": [{"prose": "Once upon"}]}], None, ["Once upon"]),
    "an id and one other": ([{"doc_id": HASH, "tweet": "hello"}], None, ["hello"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_shape_in_every_form(form):
    for name, (rows, text_column, expected) in SHAPES.items():
        assert texts_of(opened(form, rows, text_column)) == expected, name
    reading = opened(form, CHATS).origin().as_json()["reading"]
    assert (reading["fields"], reading["unread_fields"]) == (["messages.content"], ["id", "messages.role"])


@pytest.mark.parametrize("form", ["jsonl", "parquet", "rows", "dataset", "pandas"])
def test_a_guess_that_would_miss_most_of_the_text_is_refused(form):
    story = "Once upon a time there was a long story."
    for rows, text_column, choice in [
        ([{"title": "A tale", "parts": [{"prose": story}]}], None, "'parts.prose', 'title'"),
        ([{"messages": [{"role": "user", "content": "Sum up"}], "article": story}], None, "'article'"),
        ([{"id": HASH, "n": 1}], None, "'id'"),
        (TASKS, None, "'task'"),
        (CHATS, "messages.contnet", "'messages.content'"),
        ([{"meta": {"a": "x y", "b": "z"}}], "meta", "'meta.a', 'meta.b'"),
    ]:
        with pytest.raises(ByteSpanError, match=f"--text-column.*{choice}|{choice}.*--text-column"):
            opened(form, rows * 2, text_column)


def test_turns_that_hold_parts():
    parts = [{"type": "image_url", "image_url": {"url": "x.png"}}, {"type": "text", "text": "What is it?"}]
    rows = [{"messages": [{"role": "user", "content": parts}, {"role": "assistant", "content": "A cat."}]}]
    for form in ("jsonl", "rows", "pandas"):
        assert texts_of(opened(form, rows)) == ["What is it?\nA cat."]
    turns = pa.list_(pa.struct({"content": pa.json_()}))
    stored = pa.array([[{"content": json.dumps(turn["content"])} for turn in rows[0]["messages"]]]).cast(turns)
    assert texts_of(as_corpus(pa.table({"messages": stored}))) == ["What is it?\nA cat."]


@given(st.lists(st.lists(st.lists(st.none() | st.text("ab é\n", max_size=3), max_size=2), max_size=3), max_size=5))
def test_a_path_through_lists_gives_what_loops_give(nested):
    nested = [[["first"]], *nested]
    rows = [{"n": 1, "a": [{"b": inner} for inner in outer]} for outer in nested]
    expected = ["\n".join(text for inner in outer for text in inner if text) or None for outer in nested]
    assert texts_of(as_corpus(rows, "a.b")) == texts_of(as_corpus(pa.Table.from_pylist(rows), "a.b")) == expected


def test_records_that_change_their_shape_are_not_lost():
    write("a.jsonl", '{"text": "plain"}\n' + json.dumps(CHATS[0]))
    assert "line 2: this record has 'messages' but no 'text'" in refusal("a.jsonl")
    assert documents("a.jsonl", text_column=["text", "messages"]) == ["plain", SPOKEN[0]]
    assert "cannot be used" in refusal("a.jsonl", text_column=[1])


def test_an_object_around_a_short_list_is_not_taken_for_that_list():
    write("a.json", json.dumps({"added": [{"content": "<s>"}], "model": {"note": "most of the text is here"}}))
    assert "'model.note', 'added.content'" in refusal("a.json")


def test_shards_without_an_extension_are_records():
    write("shards/part-00000", '{"abstract": "one two"}\n{"abstract": "three"}\n')
    assert documents("shards") == ["one two", "three"]
    write("shards/part-00001", '{"abstract": "one two", "lang": "en"}\n' * 2)
    assert "--text-column" in refusal("shards")
    assert account("shards", text_column="abstract")["unread_fields"] == ["lang"]


def test_frames_with_gaps_and_mixed_columns():
    frame = pd.DataFrame({"mixed": [1, "a", {}], "Text": ["one", pd.NA, "two"], 7: [0.5] * 3}, index=list("xyz"))
    for data in (frame, frame[["Text"]].astype("string"), frame["Text"], pl.Series(["one", None, "two"])):
        assert texts_of(as_corpus(data)) == ["one", None, "two"]


@pytest.mark.parametrize("kind", [pa.string(), pa.string_view(), pa.dictionary(pa.int32(), pa.string())], ids=str)
def test_arrow_text_of_any_type_comes_in_a_few_tables(kind):
    texts = [f"{number:04} " * 1000 for number in range(600)]
    for data in (array := pa.array(texts, kind), pa.table({"text": array})):
        assert texts_of(as_corpus(data)) == texts
        assert [rows.table.num_rows for rows in as_corpus(data).read()] == pytest.approx([200] * 3, abs=1)


@pytest.mark.parametrize("format", [None, "numpy", "pandas", "arrow"])
def test_batches_in_any_format(format):
    dataset = datasets.Dataset.from_dict({"n": range(5), "text": list("abcde")}).with_format(format)
    assert texts_of(as_corpus(dataset.iter(2))) == list("abcde")


def shouting(dataset):
    return dataset.with_transform(lambda batch: {"text": [text.upper() for text in batch["body"]]})


@pytest.mark.filterwarnings("ignore:The vocabulary has")
def test_training_scoring_and_evaluation_read_objects_alike(texts, tokenizer):
    loud = [text.upper() for text in texts[:6]]
    trainer = ByteSpanTrainer(600, show_progress=False)
    expected = trainer.train_from_iterator(loud, EchoLM()).get_vocab(), evaluate(tokenizer, loud)["tokens"]
    for make in (
        lambda: pd.DataFrame({"source": "a b", "text": loud}),
        lambda: pl.DataFrame({"source": "a b", "text": loud}),
        lambda: datasets.Dataset.from_dict({"text": loud}).iter(4),
        lambda: shouting(datasets.Dataset.from_dict({"body": texts[:6]})),
    ):
        assert (
            trainer.train_from_iterator(iterator=make(), lm=EchoLM()).get_vocab(),
            evaluate(tokenizer, make())["tokens"],
        ) == expected
        assert list(score_dataset(make(), EchoLM(), show_progress=False)["text"]) == loud
    nested = [{"a": {"b": text}, "c": "d"} for text in loud]
    assert trainer.train_from_iterator(nested, EchoLM(), text_column="a.b").get_vocab() == expected[0]
    with pytest.raises(ByteSpanError, match="once"):
        trainer.train_from_iterator(loud, iterator=loud)


def test_a_transform_is_applied_once_and_only_if_it_gives_text():
    dataset, calls = datasets.Dataset.from_dict({"text": ["a"]}), iter("12345")
    with repeatable(as_corpus(dataset.with_transform(lambda batch: {"text": [next(calls)]}))) as source:
        assert texts_of(source) == texts_of(source)
    with pytest.warns(UserWarning, match="transform gives no text"):
        assert texts_of(as_corpus(dataset.with_transform(lambda batch: {"input_ids": [[1, 2]]}))) == ["a"]


@pytest.mark.parametrize("form", ["rows", "dataset", "iterable dataset"])
def test_scoring_keeps_the_fields_that_it_joins(form):
    stats = list(score_dataset(FORMS[form](CHATS), EchoLM(), show_progress=False))
    assert stats == [
        {"text": text, **row, "surprisal": list(text.encode())} for text, row in zip(SPOKEN, CHATS, strict=True)
    ]


def test_file_names_in_place_of_texts(tokenizer):
    for name in (write("held out", "text"), "absent.txt"):
        with pytest.warns(UserWarning, match="not as the name of a file.*read_files"):
            evaluate(tokenizer, [name])
    with pytest.raises(ByteSpanError, match="read_files"):
        as_corpus([Path("held out")])


@pytest.mark.parametrize("form", ["jsonl", "parquet", "arrow", "table", "dataset"])
def test_the_rows_add_up_to_the_total_for_progress(form):
    source = opened(form, [{"text": f"{number:04} " * 1000} for number in range(2000)])
    for _ in range(2):
        parts = list(source.read(["text"]))
        assert len(parts) > 2
        assert sum(rows.input_bytes for rows in parts) == pytest.approx(source.size, rel=0.02)
        assert max(rows.input_bytes for rows in parts) < 0.6 * source.size
