"""The reader gives the same documents however a file was saved, and says where a broken one is broken."""

import gzip
import io
import json
import os
import sys
import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sample_files import (
    BINARY_FORMS,
    COMPRESSORS,
    DOCUMENTS,
    TEXT_FORMS,
    as_arrow,
    as_csv,
    as_jsonl,
    as_parquet,
    documents,
    refusal,
    whole,
    write,
)
from small_models import EchoLM

from bytespan_hf import ByteSpanError, read_files, score_files
from bytespan_hf.core import limits
from bytespan_hf.corpus.corpus import TABLE_BYTES


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", TEXT_FORMS)
def test_records_read_alike_in_every_encoding(name):
    for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le"):
        for mark in ("\ufeff",) if encoding == "utf-32-le" else ("", "\ufeff"):
            assert documents(write(name, (mark + TEXT_FORMS[name]).encode(encoding))) == DOCUMENTS


@pytest.mark.parametrize("name", BINARY_FORMS)
def test_columnar_files(name):
    assert documents(write(name, BINARY_FORMS[name])) == DOCUMENTS
    assert whole(name)["text"].to_pylist() == DOCUMENTS


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_compression(suffix):
    compress = COMPRESSORS[suffix]
    data = as_jsonl().encode()
    assert documents(write(f"a.JSON.{suffix.upper()}", compress(data))) == DOCUMENTS
    assert documents(write(f"joined.json.{suffix}", compress(data[:30]) + compress(data[30:]))) == DOCUMENTS
    assert documents(write("unmarked.jsonl", compress(data))) == DOCUMENTS
    assert documents(write(f"unpacked.jsonl.{suffix}", data)) == DOCUMENTS
    assert documents(write(f"a.parquet.{suffix}", compress(as_parquet()))) == DOCUMENTS


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_an_archive_cut_anywhere_is_refused(suffix):
    packed = COMPRESSORS[suffix](b"Some text. " * 9)
    for size in range(len(packed)):
        assert f"a.txt.{suffix}" in (message := refusal(write(f"a.txt.{suffix}", packed[:size])))
        assert "cut off" in message
    assert "damaged" in refusal(write(f"a.txt.{suffix}", packed + b"?" + packed[1:] * 2000))


def test_plain_text_is_one_document_and_is_kept_exactly():
    text = "def f():\r\n    return 1\n\n\n\t# end\r\0 "
    assert documents(write("a.py", text)) == [text]
    assert documents(write("a.txt", text.encode("utf-16"))) == [text]
    assert documents(write("a.txt", "text, images\nand more\n")) == ["text, images\nand more\n"]
    assert documents(write("a.json", as_jsonl()), format="text") == [as_jsonl()]


def test_long_text_is_cut_at_the_same_places_however_it_is_stored():
    text = "".join(f"  Zeile {number}: Grüße\r\n\r\n" for number in range(100_000))
    pieces = documents(write("a.txt", text))
    assert "".join(pieces) == text
    assert [round(len(piece.encode()) / TABLE_BYTES, 1) for piece in pieces[:-1]] == [1.0, 1.0]
    assert documents(write("b.txt.gz", gzip.compress(text.encode("utf-16"), 1))) == pieces
    assert documents(write("c.txt", text.encode("cp1252")), encoding="cp1252") == pieces


def test_a_long_file_is_one_document_whose_number_follows_from_its_text():
    header, numbers = "A long header. " * 10_000, {}
    for name, line in {"a.txt": "one line\n", "b.txt": "another\n", "copy.txt": "one line\n"}.items():
        first, *later = np.concatenate(
            [rows.documents for rows in read_files(write(name, header + line * 300_000)).read()]
        )
        assert first > 0 and later == [-first] * 2
        numbers[name] = first
    assert numbers["a.txt"] == numbers["copy.txt"] != numbers["b.txt"]


def test_a_code_page_is_asked_for_and_never_guessed():
    write("a.csv", "id,text\n1,plain\n2,café noir\n".encode("cp1252"))
    assert refusal("a.csv").startswith("a.csv, line 3, byte 21: this is not valid UTF-8")
    assert "--encoding" in refusal("a.csv")
    assert documents("a.csv", encoding="cp1252") == ["plain", "café noir"]
    assert documents(write("marked.txt", "café".encode("utf-8-sig")), encoding="cp1252") == ["café"]
    with pytest.warns(UserWarning, match="looks like UTF-8"):
        documents(write("b.txt", "café"), encoding="cp1252")
    for name in ("klingon", "hex", ""):
        assert "is not known" in refusal("a.csv", encoding=name)


def test_the_text_column_is_asked_for_when_several_could_be_it():
    for name, data in {
        "a.csv": "title,Body\nOne,Two\n",
        "a.jsonl": '{"title": "One", "Body": "Two"}',
        "a.parquet": as_parquet(pa.table({"title": ["One"], "Body": ["Two"]})),
    }.items():
        message = refusal(write(name, data))
        assert "'title', 'Body'" in message and "--text-column" in message
        assert whole(name, text_column="body").to_pylist() == [{"title": "One", "text": "Two"}]
        assert "'title', 'Body'" in refusal(name, text_column="content")


def test_a_column_called_text_makes_way_for_the_chosen_one():
    write("a.csv", "text,clean\n<b>a</b>,a\n")
    assert whole("a.csv", text_column="clean").to_pylist() == [{"original_text": "<b>a</b>", "text": "a"}]


def test_null_and_empty_rows_are_passed_on():
    lines = '{"text": "a"}\n{"text": null}\nnull\n{}\n{"text": NaN}\n{"text": ""}\n{"Text": "b"}'
    assert documents(write("a.jsonl", lines)) == ["a", None, None, None, None, "", "b"]
    assert documents(write("a.csv", "id,text\n1,\n,\n2,b\n")) == ["", "", "b"]
    assert documents(write("a.csv", "text\n  \n\n b\n")) == ["  ", " b"]
    assert documents(write("a.parquet", as_parquet(pa.table({"text": [None, "", "b"]})))) == [None, "", "b"]
    assert documents(write("nulls.parquet", as_parquet(pa.table({"text": [None]})))) == [None]
    assert documents([write("e.txt", ""), write("e.csv", "\n"), write("e.json", "[]"), write("h.csv", "text\n")]) == []


def test_one_record_with_a_list_is_not_a_list_of_records():
    record = {"content": "The text of the only document.", "authors": [{"name": "A"}]}
    assert documents(write("a.jsonl", json.dumps(record))) == [record["content"]]


def test_files_joined_with_cat():
    assert documents(write("a.jsonl", 2 * ("\ufeff" + as_jsonl()))) == 2 * DOCUMENTS
    assert documents(write("a.csv", 2 * ("\ufeff" + as_csv()))) == 2 * DOCUMENTS


def test_quotes_in_a_tsv_file_that_quotes_nothing():
    for texts in (
        ['"Hello," she said.', "x"],
        ['"Hello"', 'a 5" nail'],
        ['"Open', 'closed"', '5" nail'],
        ['"Open', "x"],
    ):
        lines = "".join(f"{index}\t{text}\n" for index, text in enumerate(texts))
        assert documents(write("a.tsv", "id\ttext\n" + lines), format="tsv-unquoted") == texts
        assert documents("a.tsv") == texts
    assert "--format tsv-unquoted" in refusal(write("a.tsv", "id\ttext\n" + "1\tplain\n" * 30_000 + '2\t"Open\n'))


def test_a_tsv_file_that_has_commas():
    assert documents(write("a.tsv", 'id,text\n1,"a, ""b"""\n')) == ['a, "b"']


def test_spaces_after_commas():
    assert documents(write("a.csv", 'id, text\n1, "a, b"\n2, c\n')) == ["a, b", "c"]


def test_a_row_that_says_text_is_not_taken_for_the_header():
    assert documents(write("a.csv", "id,word\n1,image\n2,text\n3,sound\n")) == ["image", "text", "sound"]


def bad_utf8():
    return pa.table({"text": pa.array([b"fine"] * 3 + [b"ab\xed\xa0\x80"]).view(pa.string())})


NO_JSON, NO_UTF8 = "this is no valid record of JSON, or the file is cut off", "this is not valid UTF-8"
BROKEN = [
    ("a.txt", b"one\n" * 50_000 + b"tw\xffo", f"a.txt, line 50001, byte 200002: {NO_UTF8}"),
    ("a.txt", b"one\n" * 500_000 + b"tw\xffo", f"a.txt, byte 2000002: {NO_UTF8}"),
    ("a.txt", "日本".encode()[:-1], f"a.txt, line 1, byte 3: {NO_UTF8}"),
    ("a.txt", b"a\nb\xed\xa0\x80c", f"a.txt, line 2, byte 3: {NO_UTF8}"),
    ("a.txt", "a\nb\ud800c".encode("utf-16", "surrogatepass"), "a.txt, line 2: this is not valid UTF-16"),
    ("a.txt", np.random.default_rng(0).bytes(5000), "a.txt looks like a binary file"),
    ("a.txt", np.arange(128, dtype="<u2").tobytes(), "a.txt looks like a binary file"),
    ("a.xlsx", b"PK\x03\x04....", "a.xlsx is a zip archive"),
    ("a.parquet", "version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "a.parquet is a Git LFS pointer"),
    ("a.jsonl", '{"text": "a"}\n\n{"text": "b\\udc00"}', "a.jsonl, line 3 has a lone surrogate at position 1"),
    ("a.jsonl", '{"text": "a"}\n{"text": "b', f"a.jsonl, line 2: {NO_JSON}"),
    ("a.jsonl", '{"text": "a"}\n{"text": "b\n{"text": "c"}\n', f"a.jsonl, line 2: {NO_JSON}"),
    ("a.jsonl", '{"text": "a"}\n' * 100_000 + "oops\n", f"a.jsonl, line 100001: {NO_JSON}"),
    ("a.jsonl", b'{"text": "a"}\n' * 40_000 + b'{"text": "\xe9"}', "a.jsonl, line 40001 is not valid UTF-8 at byte 0"),
    ("a.jsonl", '{"text": "a"}\n{"text": 3}', "a.jsonl, line 2: 'text' holds int"),
    ("a.jsonl", '{"text": "a"}\n{"content": "b"}', "a.jsonl, line 2: this record has 'content' but no 'text'"),
    ("a.jsonl", '{"text": "a", "\\ud800": 1}', "A field is called '\\ud800'"),
    ("a.jsonl", '{"text": "a"}\n3', f"a.jsonl, line 2: {NO_JSON} (a record must be"),
    ("a.jsonl", '{"text": ' + "[" * 100_000, f"a.jsonl, line 1: {NO_JSON} (maximum recursion depth"),
    ("a.json", '[{"text": "a"},\n{"text": "b"}', f"a.json, line 2: {NO_JSON}"),
    ("a.csv", 'id,text\n1,"a\nb"\n2,"cut', "a.csv, line 4: a quoted cell does not end"),
    ("a.csv", "id,text,year\n1,a,2000\n2,cu", "a.csv, line 3: this row has 2 where the header has 3 cells"),
    ("a.csv", "id,text\n1,a, b\n", "a.csv, line 2: this row has 3 where the header has 2 cells"),
    ("a.csv", "1,The first document\n2,The second\n", "a.csv, line 1: found no header row"),
    ("a.csv", "The first document.\nThe second.\n", "a.csv, line 1: found no header row"),
    ("a.csv", "text,text\na,b\n", "a.csv, line 1: two columns"),
    ("a.parquet", as_parquet()[:-20], "Cannot read a.parquet: it is cut off"),
    ("a.parquet", b"", "Cannot read a.parquet: it is cut off"),
    ("a.parquet", as_parquet(bad_utf8(), row_group_size=2), "a.parquet, row 3 is not valid UTF-8 at byte 2"),
    ("a.parquet", as_parquet(pa.table({"text": [1]})), "a.parquet has no text in column 'text'"),
    ("a.arrow", as_arrow(bad_utf8()), "a.arrow, row 3 is not valid UTF-8 at byte 2"),
    ("a.arrow", as_arrow()[:-8], "Cannot read a.arrow: it is cut off"),
]


@pytest.mark.parametrize(("name", "data", "message"), BROKEN, ids=[message for *_, message in BROKEN])
def test_broken_input_is_named_with_its_position(name, data, message):
    assert refusal(write(name, data)).startswith(message)


def test_a_row_over_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_DOCUMENT_BYTES", 2_000_000)
    for size in (1_999_900, 2_000_001, 4_000_000):
        text = "a" * size
        for name, data in {
            "a.jsonl": json.dumps({"text": text}),
            "a.csv": f"id,text\n1,{text}\n",
            "a.parquet": as_parquet(pa.table({"text": [text]})),
        }.items():
            if size < 2_000_000:
                assert documents(write(name, data)) == [text]
            else:
                assert "longer than the limit of 2,000,000 bytes" in refusal(write(name, data))


@pytest.mark.parametrize("name", ["a.parquet", "groups.parquet", "repeated.parquet", "a.arrow", "a.jsonl", "a.csv"])
def test_tables_are_of_about_one_size_and_know_their_rows(name):
    texts = [f"{number % 2 if name == 'repeated.parquet' else number:04} " * 1000 for number in range(1000)]
    table = pa.table({"text": texts})
    writers = {
        "groups.parquet": lambda: as_parquet(table, row_group_size=7),
        "a.arrow": lambda: as_arrow(table, rows=None),
        "a.jsonl": lambda: "\n".join(map(json.dumps, table.to_pylist())),
        "a.csv": lambda: "\n".join(["text", *texts]),
    }
    parts = list(read_files(write(name, writers.get(name, lambda: as_parquet(table))())).read(["text"]))
    assert sum(rows.table.num_rows for rows in parts) == len(texts)
    assert all(0.5 <= rows.table.nbytes / TABLE_BYTES <= 1.6 for rows in parts[1:-2]) and len(parts) < 12
    assert all(rows.table["text"][0].as_py() == texts[rows.first_row] for rows in parts)
    assert parts[-1].where(1) == f"{name}, row {parts[-1].first_row + 1}"


def test_columns_are_asked_for_in_any_case_and_keep_their_types():
    signal = pa.array([[1.0, np.inf]], pa.large_list(pa.float64()))
    write("a.parquet", as_parquet(pa.table({"input_ids": [[5, 6]], "Surprisal": signal, "language": ["en"]})))
    source = read_files("a.parquet")
    assert source.columns == ["input_ids", "Surprisal", "language"]
    assert next(source.read(["surprisal"])).table == pa.table({"surprisal": signal})
    write("a.jsonl", '{"text": "ab", "SURPRISAL": [1, Infinity]}')
    assert next(read_files("a.jsonl").read(["surprisal"])).table["surprisal"].to_pylist() == [[1.0, np.inf]]
    with pytest.raises(ByteSpanError, match=r"b\.txt has no column 'surprisal'"):
        next(read_files(["a.jsonl", write("b.txt", "ab")]).read(["text", "surprisal"]))


def test_scoring_keeps_all_columns_though_files_and_records_differ():
    first = [{"text": "a" * TABLE_BYTES, "n": 1, "id": 1, "note": None, "meta": {"a": 1}, "none": {}}]
    later = [{"text": "b", "n": 0.5, "id": "x", "note": "y", "meta": {"b": "c"}, "late": True}]
    write("a.jsonl", "\n".join(map(json.dumps, first + later)))
    files = ["a.jsonl", write("b.txt", "c"), write("c.csv", "Text,Note\nd,z\n")]
    score_files(files, "stats", EchoLM(), show_progress=False)
    assert pq.read_table("stats/train-000000.parquet").drop_columns(["text", "surprisal"]).to_pydict() == {
        "n": [1.0, 0.5, None, None],
        "id": ["1", "x", None, None],
        "note": [None, "y", None, "z"],
        "meta": [{"a": 1, "b": None}, {"a": None, "b": "c"}, None, None],
        "none": ["{}", None, None, None],
        "late": [None, True, None, None],
    }


@pytest.mark.parametrize("name", ["a.jsonl", "array.json", "a.csv", "a.tsv", "a.parquet", "stream.arrow"])
def test_standard_input_is_read_once(name, monkeypatch):
    data = BINARY_FORMS.get(name) or TEXT_FORMS[name].encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(data))))
    source = read_files("-")
    assert not source.repeatable
    assert [text for rows in source.read() for text in rows.table["text"].to_pylist()] == DOCUMENTS
    with pytest.raises(ByteSpanError, match="only once"):
        next(source.read())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_loses_nothing_to_the_look_at_its_start():
    os.mkfifo("pipe")
    writer = threading.Thread(target=write, args=("pipe", as_jsonl() * 4000), daemon=True)
    writer.start()
    assert documents("pipe") == DOCUMENTS * 4000
    writer.join()


def test_reading_a_csv_leaves_the_limit_of_the_csv_module_alone(tmp_path):
    import csv

    before, long = csv.field_size_limit(), "word " * 100_000
    assert documents(write(tmp_path / "a.csv", f"id,text\n1,{long}\n")) == [long]
    assert csv.field_size_limit() == before < len(long)
