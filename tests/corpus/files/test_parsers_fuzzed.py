"""The parsers against the standard library's writers, and against damage."""

import csv
import io
import json
import random
from collections import Counter
from itertools import pairwise

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_files import BINARY_FORMS, COMPRESSORS, TEXT_FORMS, as_parquet, documents, whole, write
from tokenizers import Regex
from tokenizers.pre_tokenizers import Split

from bytespan_hf import ByteSpanError
from bytespan_hf.tokenizer.patterns import PRESETS

QUICK = settings(max_examples=120, derandomize=True, deadline=None, database=None)
PARTS = [*"\"',;|\t\r\n {}[]:\\1aé日😀\x85\u2028\xa0。.", "\r\n", "'s", "text", "null", "  "]
AWKWARD = st.sampled_from(PARTS)
TEXT = st.lists(AWKWARD | st.characters(codec="utf-8", min_codepoint=32), max_size=12).map("".join)
FIRST_CHUNK = 2**17
SAMPLES = sorted({**{name: text.encode() for name, text in TEXT_FORMS.items()}, **BINARY_FORMS}.items())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@QUICK
@given(st.lists(TEXT, min_size=1), st.booleans(), st.booleans(), st.sampled_from([None, 1]), st.integers(0, 150))
def test_json_gives_back_what_was_written_wherever_a_chunk_ends(folder, texts, array, escaped, indent, size):
    records = [{"n": [-1.5e-7, float("-inf"), None, True], "text": text} for text in texts]
    values = [json.dumps(value, ensure_ascii=escaped, indent=indent) for value in ([records] if array else records)]
    assert documents(write(folder / "a.json", " " * (FIRST_CHUNK - size) + "\n".join(values))) == texts


@QUICK
@given(
    st.lists(TEXT, min_size=1),
    st.sampled_from([["text"], ["id", "text"], ["text", "id"], ["text", "note", "id"]]),
    st.sampled_from([("a.csv", ","), ("a.csv", ";"), ("a.tsv", "\t")]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["", "A title\r\n"]),
)
def test_csv_gives_back_what_was_written(folder, texts, header, form, quoting, title):
    out = io.StringIO()
    rows = [[index if column == "id" else text for column in header] for index, text in enumerate(texts)]
    csv.writer(out, delimiter=form[1], quoting=quoting).writerows([header, *rows])
    assert documents(write(folder / form[0], title + out.getvalue())) == texts


@settings(QUICK, max_examples=40)
@given(st.lists(TEXT, min_size=1), st.integers(20, 60), st.sampled_from(["\r\n", "\n", "\r"]))
def test_csv_gives_back_what_was_written_wherever_a_chunk_ends(folder, texts, size, row_end):
    texts = ["a" * 1000] * 130 + ["b" * (FIRST_CHUNK - 130 * (1006 + len(row_end)) - size), *texts]
    out = io.StringIO()
    rows = [["id", "text"], *([7, text] for text in texts)]
    csv.writer(out, quoting=csv.QUOTE_ALL, lineterminator=row_end).writerows(rows)
    assert documents(write(folder / "a.csv", out.getvalue())) == texts


@pytest.mark.parametrize("preset", ["general", "words", "gpt2", "cl100k", "o200k"])
def test_the_sections_of_a_long_file_have_the_pre_tokens_of_the_whole(folder, preset):
    split = Split(Regex("|".join(PRESETS[preset](64, None))), "isolated")

    def pre_tokens(text):
        return [token for token, _ in split.pre_tokenize_str(text)]

    chance = random.Random(0)
    # A cut is sought before a space, or else before a line end, or else before punctuation.
    for without in ("", " ", " \t\r\n"):
        parts = [part for part in [*PARTS, "中文"] if set(part).isdisjoint(without)]
        lines = ["".join(chance.choices(parts, k=50)) for _ in range(500)]
        text = "a" + "".join(chance.choices(lines, k=50_000))
        sections = documents(write(folder / "a.txt", text))
        assert len(sections) > 3 and "".join(sections) == text
        for before, after in pairwise(sections):
            assert pre_tokens(before[-200:]) + pre_tokens(after[:200]) == pre_tokens(before[-200:] + after[:200])


def test_a_damaged_parquet_footer_neither_crashes_nor_loses_rows(folder):
    data = as_parquet(pa.table({"text": ["ab"], "surprisal": [[1.0, 2.0]]}), store_schema=False)
    refused = 0
    for position in range(len(data) - 8 - int.from_bytes(data[-8:-4], "little"), len(data)):
        path = write(folder / "a.parquet", data[:position] + bytes([data[position] ^ 2]) + data[position + 1 :])
        try:
            assert len(documents(path)) == whole(path).num_rows == 1
        except ByteSpanError:
            refused += 1
    assert 0 < refused < int.from_bytes(data[-8:-4], "little")


def test_damage_gives_valid_tables_or_our_own_error(folder):
    outcomes = Counter()

    @settings(QUICK, max_examples=400)
    @given(
        st.sampled_from(SAMPLES),
        st.sampled_from([bytes, bytes, bytes, *COMPRESSORS.values()]),
        st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 3), st.binary(max_size=2) | AWKWARD.map(str.encode))),
    )
    def read_damaged(sample, compress, edits):
        name, sound = sample[0], compress(sample[1])
        data = bytearray(sound)
        for position, length, new in edits[:4]:
            position %= len(data)
            data[position : position + (len(new) if name in BINARY_FORMS else length)] = new
        path = write(folder / name, bytes(data))
        try:
            if documents(path):
                whole(path).validate(full=True)
        except ByteSpanError:
            assert data != sample[1], "A sound file was refused."
            outcomes["refused"] += 1
        else:
            outcomes["read" if data == sound else "read despite damage"] += 1

    read_damaged()
    assert min(outcomes[kind] for kind in ("refused", "read", "read despite damage")) >= 10
