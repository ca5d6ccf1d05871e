"""The one rule that chooses the text, and the one check that follows it, for files and Python objects alike."""

import base64
import csv
import gzip
import io
import json
import random
import re
import subprocess
import sys
import urllib.parse
import warnings
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from sample_files import (  # noqa: F401
    FORMS,
    account,
    as_corpus,
    as_folder,
    as_parquet,
    as_tar,
    documents,
    in_tmp_path,
    opened,
    refusal,
    texts_of,
    write,
)
from small_models import EchoLM

from bytespan_hf import ByteSpanError, ByteSpanTrainer, inspect_files, read_files, score_dataset, score_files

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus)")
PROSE = [
    f"In the year of the {number}th flood, the river rose over the old mill, and fell again." for number in range(40)
]
PICTURE = base64.b64encode(random.Random(0).randbytes(6000)).decode()


def as_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def as_csv(header, rows):
    csv.writer(out := io.StringIO()).writerows([header, *rows])
    return out.getvalue()


def warnings_of(source):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        texts_of(source), texts_of(source) if source.repeatable else None
    messages = [str(each.message) for each in caught]
    assert messages == source.origin().as_json().get("reading", {}).get("warnings", [])
    return " ".join(messages)


NEVER_TEXT = {
    "label": lambda row: ["positive", "negative"][row % 2],
    "date": lambda row: f"2024-01-{row % 28 + 1:02}T10:{row:02}:00Z",
    "long date": lambda row: f"Mon, {row % 28 + 1} January 2024 10:{row:02} GMT",
    "number": lambda row: f"{row * 1.5e-7}",
    "hash": lambda row: random.Random(row).randbytes(200).hex(),
    "address": lambda row: f"https://example.org/{'a-long-path/' * 20}{row}",
    "picture": lambda row: PICTURE[row:],
}


@pytest.mark.parametrize("form", ["jsonl", "parquet", "rows", "dataset"])
@pytest.mark.parametrize("kind", NEVER_TEXT)
def test_labels_dates_numbers_and_hashes_are_never_the_text(form, kind):
    rows = [{"other": NEVER_TEXT[kind](row), "review": text} for row, text in enumerate(PROSE)]
    assert texts_of(opened(form, rows)) == PROSE
    assert warnings_of(opened(form, rows)) == ""
    with pytest.raises(ByteSpanError, match=r"no text but labels.*'other'"):
        opened(form, [{"other": row["other"], "n": 1} for row in rows])


def test_a_table_of_labels_does_not_make_a_checkout_a_dataset():
    table = as_csv(["width", "kind"], [[row / 7, "rose"] for row in range(300)])
    as_folder({"README.md": "About it", "main.py": "pass", "data/flowers.csv": table})
    assert documents("project") == ["About it", "pass"]
    assert account("project")["left_out"] == {"tables of labels and numbers": 1}


def test_a_table_on_standard_input_is_read_as_it_is_in_a_file(monkeypatch):
    table = as_csv(["review", "mood"], [[text, "good"] for text in PROSE])
    for data, expected in ((table, PROSE), ("Well,then\nwe went on.\nAnd on, and on.\nThe end.\n", None)):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data.encode())))
        assert documents("-") == (expected or [data])


def test_each_file_gives_those_of_the_named_fields_that_it_has():
    as_folder({"a.jsonl": '{"text": "a"}', "b.parquet": as_parquet(pa.table({"content": ["b"]})), "c.csv": "text\nc\n"})
    assert documents("project", text_column=["text", "content"]) == ["a", "b", "c"]
    assert "has no column 'bdoy'" in refusal("project", text_column=["text", "content", "bdoy"])
    write("columns.json", json.dumps({"ids": [1, 2], "text": ["a", "b"]}))
    assert "has no column 'content'" in refusal("columns.json", text_column="content")


def test_a_cell_that_says_text_is_no_header_and_no_data_is_listed_as_a_field():
    table = as_csv(["sender", "type", "message"], [["ann", "text", text] for text in PROSE])
    assert documents(write("a.csv", table)) == documents(write("a.csv", table.replace("\r", ",\r"))) == PROSE
    write("a.jsonl", as_lines({"text": text, "votes": {text: "yes"}} for text in PROSE))
    assert account("a.jsonl")["unread_fields"] == ["votes.*"]
    with pytest.raises(ByteSpanError, match="found no header row"):
        ByteSpanTrainer(show_progress=False).train(write("a.csv", '"", ""\na, b\n'))


@pytest.mark.parametrize("form", ["jsonl", "parquet", "rows", "dataset"])
@pytest.mark.parametrize("spell", [json.dumps, repr])
def test_chats_that_are_stored_as_strings(form, spell):
    chats = [[{"role": "user", "content": text}, {"role": "tool", "content": '{"a": 1}'}] for text in PROSE]
    expected = [f'{text}\n{{"a": 1}}' for text in PROSE]
    for name, text_column in (("messages", None), ("messages", "messages.content"), ("dialog", None)):
        rows = [{name: spell(chat), "input_ids": [500, 6]} for chat in chats]
        assert texts_of(opened(form, rows, text_column)) == expected


def test_a_string_is_never_executed():
    code = "[{'role': 'user', 'content': open('made', 'w')}]"
    assert texts_of(as_corpus([{"messages": code}])) == [code] and not Path("made").exists()


def notebook(**cell):
    output = {"output_type": "display_data", "data": {"image/png": PICTURE}}
    cells = [{"cell_type": "markdown", "source": "# Title"}, {"cell_type": "code", "outputs": [output], **cell}]
    return json.dumps({"cells": cells, "nbformat": 4}, indent=1)


def test_a_notebook_gives_the_source_of_its_cells():
    as_folder({"a.ipynb": notebook(source=["x = 1\n", "plot(x)"]), "b": notebook(source=[]), "c.py": "pass"})
    assert documents("project") == ["# Title\n\nx = 1\nplot(x)", "# Title", "pass"]
    assert "not a whole notebook" in refusal(write("a.ipynb", notebook()[:-9]))


def as_warc(records):
    heads = (f"WARC/1.0\r\nWARC-Type: {kind}\r\nContent-Length: {len(text.encode())}\r\n\r\n" for kind, text in records)
    return "".join(f"{head}{text}\r\n\r\n" for head, (_, text) in zip(heads, records, strict=True)).encode()


def test_a_wet_file_gives_one_document_for_each_page():
    pages = ["Größe\r\n\r\nWARC/1.0\r\n", "", "日本語"]
    data = as_warc([("warcinfo", "software: x"), *(("conversion", page) for page in pages)])
    assert documents(write("a.warc.wet.gz", gzip.compress(data))) == pages
    assert "it ends inside record 4" in refusal(write("a.wet", data[:-6]))
    assert "WET files" in refusal(write("a.warc", as_warc([("response", "HTTP/1.1 200 OK")])))


def test_json_lines_and_tar_are_known_by_their_content():
    for name in ("a.jl", "a.out", "a.txt"):
        assert documents(write(name, as_lines({"n": 1, "article": text} for text in PROSE))) == PROSE
    log = as_lines({"level": "info", "took": number} for number in range(3))
    assert documents(write("a.log", log)) == [log]
    assert documents(as_folder({"part_data.xz": as_tar({"0.txt": "zero", "1.txt": "one"}, "w:xz")})) == ["zero", "one"]


@pytest.mark.parametrize("orient", ["split", "records", "index", "columns", "table"])
@pytest.mark.parametrize("column", ["text", "review"])
def test_the_layouts_of_pandas(orient, column):
    pd.DataFrame({column: PROSE, "label": ["good", "bad"] * 20}).to_json("a.json", orient=orient)
    assert documents("a.json") == PROSE


def test_deep_nesting_is_refused_before_anything_is_written():
    write("a.jsonl", '{"text": "a b", "m": ' + '{"a": ' * 900 + "1" + "}" * 901)
    assert documents("a.jsonl") == ["a b"]
    with pytest.raises(ByteSpanError, match="line 1: 'm' is nested more than 32 levels"):
        score_files("a.jsonl", "stats", EchoLM(), show_progress=False)
    write("a.jsonl", '{"text": "a b", "m": ' + "[" * 32 + "1" + "]" * 32 + "}")
    score_files("a.jsonl", "stats", EchoLM(), show_progress=False)
    assert documents("stats") == ["a b"]


@pytest.mark.parametrize("wrap", [iter, lambda texts: map(str, texts), lambda texts: io.StringIO("".join(texts))])
def test_a_list_of_iterators_is_read_whole(wrap):
    parts = [[f"{part} {number}\n" for number in range(40_000)] for part in range(3)]
    assert texts_of(as_corpus([wrap(texts) for texts in parts])) == [text for texts in parts for text in texts]


def test_one_broken_string_costs_one_line():
    write("a.jsonl", '"one"\n"cut off\n' + '"sound"\n' * 1000)
    assert documents("a.jsonl", errors="skip") == ["one", *["sound"] * 1000]


@pytest.mark.parametrize("wrap", [list, iter])
def test_scoring_keeps_a_field_that_first_comes_late(wrap):
    rows = [{"text": "a" * 9000} for _ in range(200)] + [{"text": "b", "late": 1}]
    assert list(score_dataset(wrap(rows), EchoLM(), show_progress=False)["late"]) == [None] * 200 + [1]


def test_of_a_dataset_in_the_hubs_cache_only_the_current_snapshot_is_read():
    files = {"refs/main": "new", "blobs/1f": '"train"', "snapshots/old/train.jsonl": '"old"'}
    as_folder(
        files | {f"snapshots/new/{split}.jsonl": f'"{split}"' for split in ("train", "test")}, "hub/datasets--me--x"
    )
    assert documents("hub/datasets--me--x") == documents("hub") == ["train"]


def test_counts_are_found_as_other_files_are():
    trainer = ByteSpanTrainer(threshold=1.0, show_progress=False)
    for name in ("c/a.counts", "c/x/b.counts", "c/x/y/c.counts"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        trainer.count_text(["a b"], EchoLM()).save(name)
    write("c/x/job.log", "done")
    write("c.tar", as_tar({"a.counts": Path("c/a.counts").read_bytes()}))
    for path, options, expected in (("c/**/*.counts", {}, 3), ("c", {}, 3), ("c/**/*.counts", {"exclude": "y"}, 2)):
        assert trainer.count_files(path, **options).documents == expected
    assert trainer.count_files(["c.tar", "c/a.counts"]).documents == 2
    assert "Files of counts: 3" in inspect_files("c")


def test_small_json_files_share_their_tables_and_are_named_in_errors():
    as_folder({f"{number:02}.json": json.dumps({"n": number, "body": text}) for number, text in enumerate(PROSE)})
    (rows,) = read_files("project").read(["text"])
    assert rows.table["text"].to_pylist() == PROSE
    write("project/07.json", '{"n": 7, "body": "cut \\ud83d"}')
    assert refusal("project").startswith("project/07.json, line 1 has a lone surrogate")


@pytest.mark.parametrize("form", FORMS)
def test_text_that_was_passed_over_is_named_once_with_the_option(form):
    rows = [{"text": text[:30], "answer": text[::-1], "kind": "a label"} for text in PROSE]
    message = warnings_of(opened(form, rows))
    assert "passed over, most of all in 'answer'. " in message and "--text-column" in message
    assert warnings_of(opened(form, rows, "text")) == ""


@pytest.mark.parametrize("text_column", [None, "text"])
def test_records_with_other_fields_are_noticed_however_late_they_come(text_column):
    late = [{"prompt": text * 400, "completion": text[::-1] * 400} for text in PROSE]
    write("a.jsonl", as_lines([*({"text": text * 999} for text in PROSE), *late]))
    message = warnings_of(read_files("a.jsonl", text_column=text_column))
    assert "'prompt'" in message and "'completion'" in message and "About 4" in message


def test_the_share_is_right_though_most_later_tables_get_no_look():
    texts = [text * 500 for text in PROSE[:27]]
    first = pa.table({"text": texts, "answer": [""] * 27})
    later = pa.table({"text": texts, "answer": [text[::-1] * 2 for text in texts]})
    assert re.match("About (4[5-9]|5[0-5])% .* 'answer'", warnings_of(as_corpus([first] * 40 + [later] * 40)))


def test_what_is_not_text_is_named_with_its_file_or_field():
    as_folder({"book.txt": " ".join(PROSE), "page.html": f'<img src="data:image/png;base64,{PICTURE}">'})
    assert "is base64, and not text, most of all in page.html" in warnings_of(read_files("project"))
    for spell in (json.dumps, repr):
        serialized = [spell({"title": "A tale", "story": text}) for text in PROSE]
        assert "serialized JSON or Python, most of all in 'text'" in warnings_of(as_corpus(serialized))
        assert "most of all in a.txt" in warnings_of(read_files(write("a.txt", "\n".join(["[1, 2]", *serialized]))))
        assert warnings_of(read_files("a.txt", format="text")) == ""
    as_folder({"README.md": "Books", "a.pdf": b"%PDF-1.4\n" + bytes(50_000)}, "books")
    assert "in files that were left out, most of all in a.pdf" in warnings_of(read_files("books"))


def test_the_summary_has_the_warning(run_cli):
    write("a.jsonl", as_lines({"text": text[:20], "answer": text[::-1]} for text in PROSE))
    result = run_cli("train", "a.jsonl", "--vocab-size", 600, "-qo", "out")
    for place in (result.out, result.err):
        assert place.count("was passed over") == 1


QUIET = {
    "DNA": lambda random: {"text": "".join(random.choices("ACGTacgtN", k=1000))},
    "proteins": lambda random: {"text": "".join(random.choices("ACDEFGHIKLMNPQRSTVWY", k=300))},
    "indented JSON": lambda random: {"text": json.dumps({"shapes": {"doc": random.choice(PROSE)}}, indent=2)},
    "words": lambda random: {"text": random.choice(PROSE[0].split())},
    "text made from its fields": lambda random: {"text": f"Q: {(text := random.choice(PROSE))}", "question": text},
    "FineWeb": lambda random: {
        "text": random.choice(PROSE),
        "id": f"<urn:uuid:{random.randbytes(16).hex()}>",
        "dump": "CC-MAIN-2024-10",
        "url": f"https://example.org/{random.random()}",
        "date": "2024-02-20T21:12:01Z",
        "file_path": f"s3://commoncrawl/crawl-data/CC-MAIN-2024-10/segments/{random.random()}/warc/a.warc.gz",
        "language": "en",
        "language_score": random.random(),
    },
    "The Stack": lambda random: {
        "hexsha": random.randbytes(20).hex(),
        "ext": "py",
        "lang": "Python",
        "max_stars_repo_path": f"src/package/module_{random.randrange(999)}.py",
        "max_stars_repo_name": f"owner/project{random.randrange(999)}",
        "max_stars_repo_licenses": ["MIT"],
        "max_stars_repo_stars_event_min_datetime": "2021-03-04T05:06:07.000Z",
        "content": f"def f(x):\n    return x + {random.random()}\n",
    },
}


@pytest.mark.parametrize("form", ["jsonl", "parquet", "rows"])
@pytest.mark.parametrize("kind", QUIET)
def test_the_check_is_quiet_on_usual_corpora(form, kind):
    rows = [QUIET[kind](random.Random(seed)) for seed in range(300)]
    assert warnings_of(opened(form, rows)) == ""


def test_inspect_shows_the_account_and_each_kind_of_file(run_cli):
    files = {"a.py": "pass\n" * 999, "b.jsonl": as_lines({"text": text[:20], "rest": text[::-1]} for text in PROSE)}
    as_folder(files | {"c.png": b"\x89PNG\0\0\0\xff", ".git/config": "x"})
    result = run_cli("inspect", "project")
    assert (result.code, result.err) == (0, "")
    lines = result.out.splitlines()
    assert "Left out, binary files: 1 (c.png)" in lines and "text, .py: 1 file, 4,995 bytes" in lines
    assert f"  b.jsonl: {PROSE[0][:20]}" in lines and any(line.startswith("  a.py: pass\\npass") for line in lines)
    assert any(line.startswith("Warning: About") and "'rest'" in line for line in lines)
    assert "b.jsonl" not in run_cli("inspect", "project", "--exclude", "*.jsonl").out


@pytest.mark.parametrize("name", ["more.jsonl.lz4", "corpus.db", "rows.pkl", "rows.xlsx", "no_ending"])
def test_a_binary_file_is_weighed_unless_it_is_known_not_to_be_text(name):
    noise = b"\0\1\2" + random.Random(0).randbytes(9000)
    harmless = {"a.png": noise, "a.woff2": noise, "libz.so.1": noise, "tool": b"\x7fELF" + noise}
    assert warnings_of(read_files(as_folder({"notes.md": " ".join(PROSE)} | harmless))) == ""
    write(f"project/{name}", noise)
    assert f"left out, most of all in {name}" in warnings_of(read_files("project"))


def test_files_of_one_name_are_all_weighed():
    as_folder({"notes.md": " ".join(PROSE)} | {f"{number}/part.db": b"\0\1\2\xff" * 50 for number in range(30)})
    assert "most of all in part.db" in warnings_of(read_files("project"))


@pytest.mark.parametrize("form", ["jsonl", "parquet", "rows"])
def test_sequences_and_the_arguments_of_tools_count_as_text_that_was_passed_over(form):
    proteins = [{"text": "An enzyme", "sequence": QUIET["proteins"](random.Random(row))["text"]} for row in range(40)]
    assert "most of all in 'sequence'" in warnings_of(opened(form, proteins))
    calls = [{"text": "Write it.", "arguments": json.dumps({"body": text})} for text in PROSE]
    assert "most of all in 'arguments'" in warnings_of(opened(form, calls))
    origins = [{"text": text, "meta": json.dumps({"url": f"https://example.org/{text[19:23] * 30}"})} for text in PROSE]
    assert warnings_of(opened(form, origins)) == ""


RUSSIAN = [f"В год {number}-го наводнения река поднялась выше старой мельницы." for number in range(40)]


@pytest.mark.parametrize("escape", [json.dumps, urllib.parse.quote, lambda text: str(text.encode())])
def test_text_that_is_mostly_escapes_is_noticed(escape):
    write("a.txt", "\n".join(map(escape, RUSSIAN)))
    assert "is escapes such as" in warnings_of(read_files("a.txt"))
    assert warnings_of(read_files("a.txt", format="text")) == ""


@pytest.mark.parametrize("row", ["{0}\t{1}\t{1}\tNOUN\t_\t0\troot", "{1} NN B-NP O", "{1}\tO"])
def test_columns_of_annotation_are_noticed(row):
    sentences = ["\n".join(row.format(*pair) for pair in enumerate(text.split())) for text in PROSE]
    assert "columns of annotation" in warnings_of(read_files(write("a.conll", "\n\n".join(sentences))))


@pytest.mark.parametrize("line", ["#define\tFLAG_{0}\tNONE", "FLAG_{0} = {0}", "word{0}", "<li>Item {0}</li>"])
def test_regular_lines_of_code_are_no_annotation(line):
    assert warnings_of(read_files(write("a.h", "\n".join(map(line.format, range(500)))))) == ""


def test_records_that_are_read_as_they_stand_among_notes_are_noticed():
    pairs = json.dumps([{"instruction": text, "output": text[::-1]} for text in PROSE], indent=2)
    as_folder({"a.txt": PROSE[0], "b.txt": PROSE[1], "pairs.json": pairs})
    assert "serialized JSON or Python, most of all in pairs.json" in warnings_of(read_files("project"))


def test_one_line_of_json_above_prose_is_no_cause_for_a_warning():
    assert warnings_of(read_files(write("a.md", '{"title": "Notes"}\n\n' + "\n".join(PROSE * 3)))) == ""


@pytest.mark.parametrize("form", ["jsonl", "parquet", "rows"])
def test_a_list_of_words_is_joined_by_spaces_and_one_of_sentences_by_line_ends(form):
    assert texts_of(opened(form, [{"tokens": text.split()} for text in PROSE], "tokens")) == PROSE
    assert texts_of(opened(form, [{"n": 1, "sentences": PROSE[:5]}] * 2)) == ["\n".join(PROSE[:5])] * 2


def test_a_table_with_no_header_is_not_read_as_if_it_had_one():
    rows = [["good", text[:60]] for text in PROSE]
    assert "found no header row" in refusal(write("a.csv", as_csv(rows[0], rows[1:])))
    assert "found no header row" in refusal(write("a.csv", as_csv(["other", rows[0][1]], rows[1:])))


def test_a_quote_that_is_a_word_of_a_table_takes_no_rows_with_it():
    words = ["the", '"', "of", "and", '."', "to"]
    lines = [f"{word}\t{number}" for number, word in enumerate(words)]
    assert documents(write("a.tsv", "\n".join(["text\tcount", *lines]))) == words
    with pytest.warns(UserWarning, match="a quote makes one cell of several lines"):
        documents(write("a.csv", "\n".join(["text\tcount", *lines]).replace("\t", ",")))


@pytest.mark.filterwarnings("ignore:About 100%")
def test_a_record_with_very_many_keys_is_no_obstacle():
    """Work that grew with the square of their number would take many minutes."""
    vocabulary = json.dumps({f"token{number}": number for number in range(30_000)})
    assert documents(as_folder({"a.md": "Notes", "b.md": "More", "vocab.json": vocabulary}))[2] == vocabulary


def test_nanoseconds_beside_the_text_do_not_stop_the_command():
    stamps = pa.array(
        [{"page": "one", "at": 1_700_000_000_123_456_789}] * 40,
        pa.struct({"page": pa.string(), "at": pa.timestamp("ns")}),
    )
    write("a.parquet", as_parquet(pa.table({"text": PROSE, "metadata": stamps})))
    command = [sys.executable, "-m", "bytespan_hf", "train", "a.parquet", "--vocab-size", "520", "-qo", "out"]
    assert "Counted 40 documents" in subprocess.run(command, capture_output=True, text=True).stdout


def test_other_records_of_a_wet_file_are_skipped_and_counted_in_any_version():
    data = as_warc([("conversion", "one"), ("metadata", "languages: en"), ("conversion", "two")])
    assert documents(write("a.gz", gzip.compress(data.replace(b"WARC/1.0", b"WARC/0.18")))) == ["one", "two"]
    assert account("a.gz")["left_out"] == {"metadata records": 1}
