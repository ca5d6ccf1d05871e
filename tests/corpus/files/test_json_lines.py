"""Large JSON Lines files take a quick way when some columns are asked for. It must give what Python's parser does."""

import json
import random
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_files import documents, in_tmp_path, write  # noqa: F401

from bytespan_hf import ByteSpanError, read_files

ODD_LINES = [
    '{"text": null, "n": 1, "language": "x"}',
    '{"Text": "another case", "n": 1, "language": "x"}',
    '{"content": "another name", "n": 1, "language": "x"}',
    '{"text": 5, "n": 1, "language": "x"}',
    '{"text": "a", "text": "twice", "n": 1, "language": "x"}',
    '{"text": "half \\ud800", "n": 1, "language": "x"}',
    '{"text": "half \\udc00", "n": 1, "language": "x"}',
    '{"text": "nul \\u0000", "n": 2.5, "language": "x", "other": NaN}',
    '{"text": "one", "n": 1, "language": "x"} {"text": "line", "n": 1, "language": "x"}',
    '{"text": "two lines",\n "n": 1, "language": "x"}',
    '{"text": "cut off',
    '{"text": "a\ttab", "n": 1, "language": "x"}',
    '{"meta": {"text": "inner"}, "text": "", "n": 1, "language": "x"}',
    '{"a \\"text": "in a key", "text": "outer", "n": 1, "language": "x"}',
    '{"text":"no space","n":1,"language":"x"}',
    '{"text": "bad \\x escape", "n": 1, "language": "x"}',
    '{"text": "bad \\u12g4", "n": 1, "language": "x"}',
    '{"text": "ends in \\',
    '{"text": "sound", "n": 1, "language": "x", "other": tru}',
    '{"text": "sound", "n": 1, "Language": "x"}',
    '{"text": "a byte \udcff", "n": 1, "language": "x"}',
    '"a string"',
    "\ufeff" + '{"text": "after cat", "n": 1, "language": "x"}',
    "",
]


@pytest.mark.parametrize("errors", ["strict", "skip"])
@pytest.mark.parametrize("odd", [None, *ODD_LINES], ids=ascii)
def test_the_quick_way_gives_the_same_rows_and_errors(texts, odd, errors):
    chance = random.Random(0)
    rows = [{"text": chance.choice(texts)[:1000] + "é😀", "n": number, "language": "en"} for number in range(600)]
    lines = [json.dumps(row, ensure_ascii=row["n"] % 2) for row in rows]
    lines[400:400] = [] if odd is None else [odd]
    write("a.jsonl", "\r\n".join(lines).encode(errors="surrogateescape"))

    def outcome(columns):
        corpus = read_files("a.jsonl", errors=errors)
        try:
            tables = [rows.table.select([0, 1, 2]) for rows in corpus.read(columns)]
        except ByteSpanError as error:
            return str(error)
        return [row for table in tables for row in table.to_pylist()], corpus.origin().describe()

    assert outcome(["text", "n", "language"]) == outcome(None)


@given(st.lists(st.text() | st.text('"\\/\n\b\x7f\x80\u07ff\u0800\uffff\U00010000a'), max_size=9), st.booleans())
def test_any_string_comes_back(texts, escaped):
    texts = ["a" * 1000] * 400 + texts
    lines = (json.dumps({"id": 1, "text": text}, ensure_ascii=escaped).replace("/", "\\/") + "\n" for text in texts)
    corpus = read_files(write("a.jsonl", "".join(lines)))
    with patch("json.loads", wraps=json.loads) as in_python:
        assert [text for rows in corpus.read(["text"]) for text in rows.table["text"].to_pylist()] == texts
    assert in_python.call_count < 250
