"""Checkouts, archives and addresses: what is read, and the account of what is not."""

import gzip
import io
import json
import os
import tarfile
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import numpy as np
import pyarrow as pa
import pytest
from sample_files import (
    account,
    as_arrow,
    as_folder,
    as_parquet,
    as_tar,
    documents,
    in_tmp_path,  # noqa: F401
    refusal,
    texts_of,
    write,
)

from bytespan_hf import ByteSpanError, ByteSpanTrainer, read_files

pytestmark = pytest.mark.filterwarnings("ignore:Files that cannot be read")

TEXT = {
    "README.md": "---\nlicense: mit\n---\n# A project\n",
    "docs/testing.md": "How to test. " * 30,
    "package-lock.json": json.dumps({"name": "demo", "packages": {str(n): {"version": "1.0"} for n in range(99)}}),
    "robots.txt": "Disallow:\n",
    "settings.json": '{"theme": "very dark"}',
    "src/main.py": "print('é')\n" * 40,
    "tests/bad.json": "{not json",
    "tests/sizes.csv": "name,width\nsmall,1\nlarge,2\n",
}
OTHERS = {
    ".git/config": "[core]",
    "logo.png": np.random.default_rng(0).bytes(9000),
    "manual.pdf": b"%PDF-1.4\n",
    "src/late.c": b"int x;\n" * 9 + "/* Müller */".encode("latin-1"),
    "src/stray.txt": "déjà vu à l’été ".encode() + b"\xff",
}
LEFT_OUT = {
    "binary files": 2,
    "files in another encoding": 1,
    "files with stray bytes (see --errors)": 1,
    "hidden files and folders": 1,
}


def as_zip(files):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return out.getvalue()


def in_memory(files):
    root = f"memory://{Path.cwd().name}"
    fsspec.filesystem("memory").pipe({f"{root}/{n}": d.encode() if isinstance(d, str) else d for n, d in files.items()})
    return root


PLACES = {
    "folder": as_folder,
    "file://": lambda files: Path(as_folder(files)).resolve().as_uri(),
    "memory://": in_memory,
    "zip": lambda files: write("a.zip", as_zip(files)),
    "tar": lambda files: write("unmarked", as_tar(files)),
    "tar.xz": lambda files: write("a.tar.xz", as_tar(files, "w:xz")),
    "in a folder": lambda files: as_folder({"a.tgz": as_tar(files, "w:gz")}),
    "remote zip": lambda files: in_memory({"a.zip": as_zip(files)}) + "/a.zip",
}


@pytest.mark.parametrize("place", PLACES)
def test_a_checkout_needs_no_option(place):
    path = PLACES[place](TEXT | OTHERS)
    with pytest.warns(UserWarning, match=r"left out: 2\. The largest is .*late\.c, line 10"):
        assert documents(path) == list(TEXT.values())
    reading = account(path)
    assert (reading["files"], reading["records_read_as_plain_text"], reading["left_out"]) == (8, 4, LEFT_OUT)
    assert reading["examples"]["binary files"] == ["logo.png", "manual.pdf"]
    kept = documents(path, exclude=["tests", "*.json", "**/docs/*.md", "src/late.*"])
    assert kept == [TEXT[name] for name in ("README.md", "robots.txt", "src/main.py")]


@pytest.mark.parametrize("place", PLACES)
def test_data_is_read_in_any_place(place):
    files = {
        "README.md": "About",
        "a.jsonl.gz": gzip.compress(b'{"text": "a"}'),
        "b.parquet": as_parquet(pa.table({"text": ["b"]})),
        "c/d.arrow": as_arrow(pa.table({"text": ["d"]})),
        "cover.png": OTHERS["logo.png"],
    }
    source = read_files(path := PLACES[place](files))
    assert documents(path) == ["a", "b", "d"]
    assert account(path)["left_out"] == {"binary files": 1, "files beside the data": 1}
    first, second = source.read(["text"]), source.read(["text"])
    assert all(one.table == other.table for one, other in zip(first, second, strict=True))


@pytest.mark.parametrize("place", PLACES)
def test_saved_tokenizers_and_other_splits_are_left_out_in_any_place(place):
    def shard(text):
        return as_parquet(pa.table({"text": [text]}))

    files = {"out/bytespan.json": "{}", "out/tokenizer.json": '{"text": "saved"}'}
    files |= {f"stats/{split}/{split}-000000.parquet": shard(split) for split in ("test", "train")}
    assert documents(path := PLACES[place](files)) == ["train"]
    assert account(path)["left_out"] == {"files outside the split": 1, "files that bytespan saved": 2}
    assert documents(path, exclude="train") == ["test"]
    assert "only partly scored" in refusal(PLACES[place](files | {"stats/train/UNFINISHED.json": "{}"}))


def test_links_that_lead_nowhere_are_counted():
    os.symlink("nowhere", as_folder({"a.txt": "a"}) + "/link")
    assert account("project")["left_out"] == {"broken links and special files": 1}


def test_a_named_file_is_never_skipped():
    as_folder(TEXT | OTHERS)
    assert "binary" in refusal(["project/src/main.py", "project/logo.png"])
    assert "--encoding" in refusal(["project/src/main.py", "project/src/late.c"])
    with pytest.warns(UserWarning, match="in spite of exclude"):
        assert documents("project/robots.txt", exclude="*.txt") == ["Disallow:\n"]
    assert documents("project/**/*", exclude="project/tests") == list(TEXT.values())[:-2]


def test_most_of_the_text_is_never_left_out():
    as_folder({"a.txt": "short", "b.txt": "Ein größeres Buch".encode("cp1252")})
    assert "most of the text" in refusal("project") and "--encoding" in refusal("project")
    assert documents("project", encoding="cp1252") == ["short", "Ein größeres Buch"]
    assert documents("project", exclude="b.txt") == ["short"]
    assert account("project", errors="replace")["replaced"] == 2
    assert "Left out, binary files: 1 (a.png)" in refusal(as_folder({"a.png": OTHERS["logo.png"]}, "pictures"))


def test_among_data_a_bad_file_is_an_error():
    good = {"a.jsonl": '{"text": "a"}\n' * 99, "make.py": "pass"}
    for number, (name, data, message) in enumerate(
        [
            ("b.jsonl", '{"title": "a b", "abstract": "c d"}\n' * 2, "--text-column"),
            ("b.jsonl", b'{"text": "\xff"}', "not valid UTF-8"),
            ("b.parquet", as_parquet()[:-9], "cut off"),
            ("b.zip", as_zip(good)[:-9], "not a zip file"),
        ]
    ):
        assert message in refusal(as_folder(good | {name: data}, f"data{number}"))


def test_records_and_stats_among_source_code_give_their_text():
    stats = as_parquet(pa.table({"text": ["ab"], "surprisal": [[1.0, 2.0]]}))
    as_folder({"a.py": "pass\n" * 999, "b.jsonl": '{"body": "b"}', "c.parquet": stats})
    assert documents("project")[1:] == ["b", "ab"]
    assert read_files("project").columns == ["text"]
    assert "has no column 'bdoy'" in refusal("project", text_column="bdoy")


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_a_tar_that_is_cut_off_is_refused(mode):
    data = as_tar({"a.txt": "a" * 700, "b.txt": "b"}, mode)
    for size in (600, 1536, 1600, 2560) if mode == "w" else (len(data) // 2, len(data) - 3):
        assert "cut off" in refusal(write("a.tar", data[:size]))


def test_a_compressed_tar_is_not_started_again_for_each_file(monkeypatch):
    starts, opened = [], tarfile.open
    files = {f"{n}.{kind}": '{"k": "v"}' * (1 if kind == "json" else 9) for n in range(40) for kind in ("json", "js")}
    write("a.tgz", as_tar(files, "w:gz"))
    monkeypatch.setattr(tarfile, "open", lambda **options: starts.append(1) or opened(**options))
    assert len(documents("a.tgz")) == 80
    assert 0 < len(starts) < 8


def test_addresses():
    card = "---\npretty_name: Demo\n---\n"
    root = in_memory({"README.md": card, "data/train.jsonl": '"a"', "data/test.jsonl": '"b"'})
    assert documents(root) == documents(f"{root}/data/train.jsonl") == documents(f"{root}/**/tr*") == ["a"]
    assert documents(root, split="test") == ["b"]
    assert "no such file" in refusal(f"{root}/absent.txt")
    assert "No file matches" in refusal(f"{root}/*.csv")
    message = refusal("unheard-of://me:hunter2@place/a.txt?signature=hunter2")
    assert "unheard-of://place/a.txt" in message and "hunter2" not in message


def test_a_folder_on_a_web_server():
    pytest.importorskip("aiohttp")
    as_folder({"a.jsonl": '"a"', "deep/b.txt": "b"})
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=os.getcwd())) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            source = read_files(f"http://127.0.0.1:{server.server_port}/project/")
            assert (texts_of(source), source.size) == (["a", "b"], 4)
        finally:
            server.shutdown()


@pytest.mark.filterwarnings("ignore:The vocabulary has")
def test_the_summary_and_the_card_give_the_account_and_output_is_not_read_back(run_cli):
    as_folder(TEXT | OTHERS | {"chat.jsonl": '{"id": "1a", "messages": [{"content": "cut \\ud83d"}]}'}, ".")
    options = ["--vocab-size", 600, "--errors", "replace", "--exclude", "docs", "--exclude", "tests", "-q"]
    first = run_cli("train", ".", "-o", "out", *options)
    for line in (
        "Read 8 files, 7 of them as plain text. Text field: messages.content. Unread field: id.",
        "Left out, binary files: 2 (logo.png, manual.pdf)",
        "Left out, excluded files and folders: 2",
        "Damaged characters replaced by U+FFFD: 3",
    ):
        assert line in first.out.splitlines()
    assert "binary files | 2 |" in Path("out/README.md").read_text("utf-8")
    expected = Path("out/tokenizer.json").read_bytes()
    for output in ("out", "other"):
        assert "Read 8 files" in run_cli("train", ".", "-o", output, *options).out
        assert Path(output, "tokenizer.json").read_bytes() == expected
    for _ in range(2):
        assert "Read 8 files" in run_cli("score", ".", "-o", "stats", *options[2:]).out


def test_a_corpus_is_not_passed_over_for_counts_beside_it():
    as_folder({"a.counts": "counts", "book.txt": "word " * 300_000})
    with pytest.raises(ByteSpanError, match=r"--exclude '\*\.counts'"):
        ByteSpanTrainer().count_files("project")


def test_the_accounts_of_shards_add_up():
    trainer = ByteSpanTrainer(threshold=1.0, show_progress=False)
    shards = [trainer.count_files(as_folder(TEXT | OTHERS, name)) for name in "abc"]
    reading = sum(shards[1:], shards[0]).origin.reading
    assert (reading["files"], reading["left_out"]) == (24, {reason: 3 * count for reason, count in LEFT_OUT.items()})
    assert (shards[2] + shards[1] + shards[0]).origin.reading == reading
