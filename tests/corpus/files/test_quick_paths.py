"""The quick ways from bytes to counts give what the plain ones do."""

import json
import random
from collections import Counter
from unittest.mock import patch

import numpy as np
import plain
import pytest
from bytespan_hf.corpus.batches import Batch
from bytespan_hf.corpus.files.source import ReadOptions, open_paths
from hypothesis import given
from hypothesis import strategies as st

from bytespan_hf import ByteSpanError, ByteSpanTrainer
from bytespan_hf.corpus.files import json_lines, streams
from bytespan_hf.corpus.files import plain as plain_files
from bytespan_hf.corpus.files.data_file import DataFile
from bytespan_hf.corpus.reading import Reading
from bytespan_hf.spans import counting
from bytespan_hf.spans.documents import SeenWords
from bytespan_hf.tokenizer import pretokens


def in_chunks(data, size):
    return iter([data[start : start + size] for start in range(0, len(data), size)])


@given(st.lists(plain.awkward_texts.filter(bool), min_size=1, max_size=5), st.sampled_from([3, 1 << 18]))
def test_merged_repeats_add_up_to_each_words_count_and_documents(texts, block_size):
    documents = [(text + " a_word_of_over_sixteen_bytes") * 3 for text in texts]
    words = [PRETOKENS.split(document.encode()) for document in documents]
    edges = np.cumsum([0, *(len(document.encode()) for document in documents)])
    data = np.frombuffer("".join(documents).encode(), np.uint8)
    batch = Batch(data, np.zeros(len(data), np.float32), edges[:-1], edges[1:], np.arange(len(documents)))
    counts, spreads, seen = Counter(), Counter(), SeenWords()
    with patch.object(pretokens, "_BLOCK_SIZE", block_size):
        for _ in range(2):
            for entries in counting.entries_of(batch, None, None, SETTINGS, False, seen):
                for word, count, tag in zip(entries.strings().to_pylist(), entries.counts, entries.tags, strict=True):
                    counts[word] += count
                    spreads[word] += tag
    assert counts == Counter(word for own in words * 2 for word in own)
    assert spreads == Counter(word for own in words * 2 for word in set(own))


SETTINGS = ByteSpanTrainer(continuing_subword_prefix="", special_tokens=[])._count_settings()
PRETOKENS = SETTINGS.pretokens


@given(plain.awkward_texts, st.integers(1, 12), st.integers(1, 9), st.integers(1, 30))
def test_long_text_is_cut_in_windows_of_characters(text, window, table_bytes, chunk_size):
    expected = [""]
    for start in range(0, len(text), window):
        part = text[start : start + window]
        cut = plain_files._find_cut(part) if len(expected[-1].encode()) >= table_bytes else None
        expected[-1:] = [expected[-1] + part[:cut], part[cut:]] if cut else [expected[-1] + part]
    with patch.object(plain_files, "TABLE_BYTES", table_bytes), patch.object(plain_files, "WINDOW", window):
        pieces = plain_files.read_sections(in_chunks(text.encode(), chunk_size), "", Reading())
        assert [bytes(piece).decode() for piece in pieces] == expected


@given(plain.awkward_texts, st.sampled_from([b"\xff", b"\x80", b"\xe4\xb8", b"\xed\xa0\x80", b"\xc0\x80"]), st.data())
def test_damage_is_found_and_placed_wherever_the_chunks_part(text, damage, data):
    start = ("a line\n" * 1200 + text).encode()
    content, size = start + damage + data.draw(st.sampled_from([b"", b" and more"])), data.draw(st.integers(1, 7))

    def read(content, strict):
        chunks = iter([content[:8400], *in_chunks(content[8400:], size)])
        return b"".join(streams.to_utf8(chunks, "a", None, strict=strict, threads=2))

    assert read(start, True) == start
    line = start.count(b"\n") + 1
    with pytest.raises(ByteSpanError, match=f"a, line {line}, byte {len(start)}:"):
        read(content, True)
    marked = read(content, False).decode(errors="surrogatepass")
    assert marked.replace("\udcff", "\ufffd") == content.decode(errors="replace")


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
    '"a string"',
    "\ufeff" + '{"text": "after cat", "n": 1, "language": "x"}',
    "",
]


@pytest.mark.parametrize("errors", ["strict", "skip", "replace"])
@pytest.mark.parametrize("odd", [None, *ODD_LINES])
def test_json_lines_in_blocks_give_the_records_and_errors_of_the_scanner(texts, tmp_path, odd, errors):
    generator = random.Random(0)
    rows = [{"text": generator.choice(texts) + "é😀", "n": number, "language": "en"} for number in range(1200)]
    lines = [json.dumps(row, ensure_ascii=row["n"] % 2) for row in rows]
    lines[700:700] = [] if odd is None else [odd]
    (tmp_path / "a.jsonl").write_bytes("\r\n".join(lines).encode())

    def outcome():
        source = open_paths(tmp_path / "a.jsonl", ReadOptions(errors=errors), may_be_counts=False, threads=2)
        try:
            tables = [rows.table for rows in source.read(["text", "n", "language"])]
        except ByteSpanError as error:
            return str(error)
        return [row for table in tables for row in table.to_pylist()], source.provenance()

    with (
        patch.object(json_lines, "TABLE_BYTES", 1),
        patch.object(json_lines, "_parse", wraps=json_lines._parse) as parse,
    ):
        quick = outcome()
    assert parse.call_count > 2
    with patch.object(DataFile, "_plain_fields", return_value=None):
        assert quick == outcome()
