"""Damaged text stops a run, or is replaced or skipped and counted."""

import io
import sys

import datasets
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_files import (
    account,
    as_arrow,
    as_corpus,
    as_parquet,
    documents,
    in_tmp_path,  # noqa: F401
    refusal,
    texts_of,
    write,
)

from bytespan_hf import ByteSpanError, evaluate, read_files, split_corpus
from bytespan_hf.evaluation import compare, compare_lm, train_baselines

BAD = pa.table({"text": pa.array([b"one", b"t\xffo", b"three"]).view(pa.string())})
RECORDS = {
    "byte.jsonl": b'{"text": "one"}\n{"text": "t\xffo"}\n{"text": "three"}',
    "half.jsonl": '{"text": "one"}\n{"text": "t\\ud83do"}\n{"text": "three"}',
    "chat.jsonl": "\n".join(f'{{"messages": [{{"content": "{text}"}}]}}' for text in ("one", "t\\ud83do", "three")),
    "a.csv": b"id,text\n1,one\n2,t\xffo\n3,three\n",
    "wide.csv": "text\none\nt\ud83do\nthree\n".encode("utf-16", "surrogatepass"),
    "a.parquet": as_parquet(BAD),
    "a.arrow": as_arrow(BAD),
}
OBJECTS = [
    ["one", "t\ud83do", "three"],
    [b"one", b"t\xffo", b"three"],
    [{"text": t} for t in ("one", "t\udcffo", "three")],
    BAD,
]


@pytest.mark.parametrize("data", [*RECORDS, *OBJECTS], ids=lambda data: data if isinstance(data, str) else "object")
def test_damaged_records(data):
    def opened(errors):
        return (
            read_files(write(data, RECORDS[data]), errors=errors)
            if isinstance(data, str)
            else as_corpus(data, None, errors)
        )

    with pytest.raises(ByteSpanError, match="--errors replace"):
        texts_of(opened("strict"))
    replacing, skipping = opened("replace"), opened("skip")
    for _ in range(2):
        assert texts_of(replacing) == ["one", "t\ufffdo", "three"]
        assert texts_of(skipping) == ["one", "three"]
        assert replacing.origin().as_json()["reading"]["replaced"] == 1
        assert skipping.origin().as_json()["reading"]["left_out"] == {"damaged records": 1}


def test_evaluation_goes_on_as_training_does(tokenizer):
    damaged, sound = OBJECTS[0], ["one", "three"]
    with pytest.raises(ByteSpanError, match="errors="):
        evaluate(tokenizer, damaged)
    scores = evaluate(tokenizer, damaged, lm_texts=damaged, errors="skip")
    assert scores["corpus"] == scores["ngram"]["corpus"] == {"reading": {"left_out": {"damaged records": 1}}}
    assert compare({"a": tokenizer}, damaged, errors="skip")["a"]["tokens"] == evaluate(tokenizer, sound)["tokens"]
    assert train_baselines(damaged, 600, errors="skip")["BPE"].to_str() == train_baselines(sound, 600)["BPE"].to_str()
    with pytest.warns(UserWarning, match="errors has no effect.*read_files"):
        evaluate(tokenizer, read_files(write("a.txt", "one")), errors="skip")


@pytest.mark.filterwarnings("ignore:.*also in the training text")
def test_language_models_are_compared_on_damaged_text(tokenizer):
    pytest.importorskip("accelerate")
    small = {"context": 8, "batch_size": 2, "max_steps": 1, "equal": "compute", "seeds": 1}
    mended, sound = (
        compare_lm({"a": tokenizer}, texts * 20, texts, errors="skip", **small)["tokenizers"]["a"]["equal_compute"]
        for texts in (OBJECTS[0], ["one", "three"])
    )
    assert mended["bits_per_byte"] == sound["bits_per_byte"]


def test_subsets_hold_only_sound_rows():
    dataset = datasets.Dataset.from_dict({"text": [b"\xff", b"a", b"b", b"c"]})
    subsets = split_corpus(dataset, errors="skip")
    assert sorted(text for subset in subsets.values() for text in subset["text"]) == ["a", "b", "c"]


@given(
    st.lists(st.sampled_from([b"a", b" ", b"\n", b"\r\n", "é日\ufffd".encode(), b"\xff", b"\xe6\x97"])),
    st.integers(0, 5),
)
def test_plain_text_is_mended_as_python_would(parts, before_a_chunk_ends):
    data = b"\n".rjust(2**17 - before_a_chunk_ends, b"a") + b"".join(parts)
    lines = data.splitlines(keepends=True)
    sound = [line for line in lines if line.decode(errors="ignore").encode() == line]
    assert documents(write("a.txt", data), errors="replace") == [data.decode(errors="replace")]
    assert documents("a.txt", errors="skip") == [b"".join(sound).decode()]
    assert account("a.txt", errors="skip").get("left_out", {}).get("damaged lines", 0) == len(lines) - len(sound)


def test_broken_lines_are_passed_over(monkeypatch):
    lines = '{"text": "a"}\n{"text": "cut\n"off"}\n3\n{"text": 5}\n[oops\n{"text": "b"}\n{"text": "c'
    for errors in ("skip", "replace"):
        assert documents(write("a.jsonl", lines), errors=errors) == ["a", "b"]
    assert account("a.jsonl", errors="skip")["left_out"] == {"damaged lines": 5, "damaged records": 1}
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"id,text\n1,a\n2,b,c\n3,d\n")))
    assert account("-", errors="skip")["left_out"] == {"damaged records": 1}
    assert "strict, replace, skip" in refusal("a.jsonl", errors="ignore")


def test_a_stray_byte_is_told_from_another_encoding():
    line = "Größe, déjà vu, 日本語\n"
    for before, after in ((9000, 0), (0, 9)):
        message = refusal(write("a.txt", (line * before).encode() + b"\x92 " + (line * after).encode()))
        assert "The text around it is" in message and "--errors" in message and "--encoding" not in message
    for text, encoding in (
        ("Größe, déjà vu\n", "cp1252"),
        ("日本語の文章です。\n", "shift_jis"),
        ("这是一些中文文本。\n", "gbk"),
    ):
        message = refusal(write("a.txt", (text * 50).encode(encoding)))
        assert "--encoding" in message and "around it" not in message


@pytest.mark.parametrize(("header", "row"), [("id,text\n", "1,a row\n"), ("text\n", "a row\n")])
def test_an_unclosed_quote_is_refused_long_before_the_end(header, row, monkeypatch):
    stdin = io.BytesIO((header + row + row.replace("a", '"a') + row * 10_000_000).encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stdin))
    assert "line 3: a quoted cell does not end" in (message := refusal("-", format="csv"))
    assert "limit of 32 MiB" in message and stdin.tell() < 40_000_000


def test_a_long_quoted_cell_is_no_runaway():
    book, short = "a line of a book\n" * 300_000, "x,y\n" * 10
    assert documents(write("a.csv", f'id,text\n1,"{book}"\n' + f'2,"{short}"\n' * 9)) == [book] + [short] * 9


@pytest.mark.parametrize("row", ['2,"Hello," she said', "2,one,too many"])
def test_a_fault_far_into_a_table_is_named_by_its_line(row):
    write("a.csv", "A title\nid,text\n" + '1,"two\r\nlines"\r\n' * 100_000 + row + "\n3,more\n")
    assert refusal("a.csv").startswith("a.csv, line 200003: ")
