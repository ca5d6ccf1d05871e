"""Each document is read once, and held-out, ignored and generated files are not read at all."""

import gzip
import json
import os
import random
import shutil
import tracemalloc

import pyarrow as pa
import pytest
from sample_files import account, as_folder, as_parquet, as_tar, documents, in_tmp_path, refusal, write  # noqa: F401

from bytespan_hf import ByteSpanError, ByteSpanTrainer, inspect_files, read_files, tokenize_files

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus)")
POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:" + "0" * 64 + "\nsize 12345\n"
PLACES = {
    "folder": as_folder,
    "tar": lambda files: write("a.tar", as_tar(files)),
    "zip": lambda files: shutil.make_archive("a", "zip", ".", as_folder(files)),
}


def holding_their_names(*names):
    forms = {".parquet": lambda name: as_parquet(pa.table({"text": [name]})), ".jsonl": json.dumps}
    return {name: forms.get(os.path.splitext(name)[1], str)(name) for name in names}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "names",
    [
        ["news.train.txt", "news.test.txt", "news.valid.txt"],
        ["data/train-00000-of-00001.parquet", "data/test-00000-of-00001.parquet"],
        ["train/a.jsonl", "test/a.jsonl", "dev/a.jsonl"],
    ],
    ids=lambda names: names[0],
)
def test_only_the_split_for_training_is_read(place, names):
    path = PLACES[place](holding_their_names(*names))
    assert documents(path) == names[:1]
    assert documents(path, split="test") == names[1:2]
    (line,) = (line for line in inspect_files(path).splitlines() if "outside the split" in line)
    assert f": {len(names) - 1} (" in line and os.path.basename(names[1]) in line


def test_a_checkouts_tests_are_no_split():
    code = ["src/main.c", "test/expected.txt", "test/main.c", "train.py"]
    assert documents(as_folder(holding_their_names(*code))) == code
    as_folder(holding_their_names("data/train.jsonl", "data/test.jsonl"))
    assert documents("project") == ["data/train.jsonl", *code]


def test_a_file_that_several_paths_name_is_read_once():
    as_folder(holding_their_names("a.jsonl", "b.jsonl"))
    os.symlink("project/a.jsonl", "link.jsonl")
    paths = ["project/a.jsonl", "project/*.jsonl", "./project/../project", "link.jsonl"]
    assert documents(paths) == ["a.jsonl", "b.jsonl"]
    assert account(paths)["left_out"] == {"files that were given twice": 4}
    assert documents(["project", write("project/LICENSE", "c")]) == ["a.jsonl", "b.jsonl", "c"]


def test_a_repository_that_was_downloaded_as_an_archive_has_all_of_its_splits():
    files = holding_their_names("demo-main/train.jsonl", "demo-main/test.jsonl")
    write("a.tar", as_tar(files | {"demo-main/README.md": "---\npretty_name: Demo\n---\n"}))
    assert documents("a.tar", split="test") == ["demo-main/test.jsonl"]


@pytest.mark.parametrize("lines", [3, 50_000])
def test_a_download_beside_what_was_unpacked_from_it(lines):
    texts = [f"line {number}" for number in range(lines)]
    content = "\n".join(map(json.dumps, texts)).encode()
    assert documents(as_folder({"a.tar": as_tar({"a.jsonl": content}), "a.jsonl": content}, "archived")) == texts
    as_folder({"a.jsonl.gz": gzip.compress(content), "a.jsonl": content})
    if lines == 3:
        assert documents("project") == texts
        assert account("project")["left_out"] == {"unpacked copies": 1}
    else:
        assert "would be read twice" in refusal("project")
    write("project/a.jsonl", '"another text"')
    assert documents("project") == ["another text", *texts]


@pytest.mark.parametrize("place", PLACES)
def test_what_gitignore_names_is_left_out(place):
    files = holding_their_names("a.py", "keys.cfg", "out/b.py", "src/c.log", "src/keep.log", "src/out.py")
    rules = {".gitignore": "\ufeffout/\r\nkeys.cfg\r\nnot valid\\\n*.log\n", "src/.gitignore": "!keep.log"}
    path = PLACES[place](files | rules)
    assert sorted(documents(path)) == ["a.py", "src/keep.log", "src/out.py"]
    assert account(path)["left_out"]["what .gitignore names"] == 3


def test_an_ignored_path_that_is_named_is_read():
    as_folder(holding_their_names("a.py", "keys.cfg", "out/b.py") | {".gitignore": "out\nkeys.cfg"})
    assert documents(["project/keys.cfg", "project/out"]) == ["keys.cfg", "out/b.py"]


def test_exclude_takes_the_patterns_of_a_gitignore():
    as_folder(holding_their_names("a.md", "b.md", "docs/c.txt", "src/docs/d.txt"))
    assert documents("project", exclude=["*.md", "!b.md", "/docs/"]) == ["b.md", "src/docs/d.txt"]
    assert "no valid pattern" in refusal("project", exclude="[z-a]")


@pytest.mark.parametrize("name", ["b.txt", "b.parquet", "b.jsonl.gz", "b.zip"])
def test_a_file_that_was_not_downloaded_stops_the_run_if_it_would_have_been_read(name):
    as_folder({"a.txt": "A long text. " * 99, "logo.png": POINTER, "model.safetensors": POINTER})
    assert len(documents("project")) == 1
    write(f"project/{name}", POINTER)
    assert f"{name} is a Git LFS pointer" in refusal("project")
    assert len(documents("project", exclude=name)) == 1


def test_zstd_with_a_long_window():
    text = b'{"text": "far apart"}\n'
    # A frame with a window of 2 GiB and one stored block, since Arrow writes no such window.
    frame = b"\x28\xb5\x2f\xfd\x00\xa8" + (len(text) << 3 | 1).to_bytes(3, "little") + text
    assert documents(write("a.jsonl.zst", frame)) == ["far apart"]


@pytest.mark.parametrize("manifest", ["manifest.json", "meta/manifest.json"])
def test_earlier_ids_are_left_out(manifest):
    ids = {f"ids/{split}-000000.{kind}": "0123" for split in ("train", "validation") for kind in ("bin", "idx", "mask")}
    as_folder(ids | {f"ids/{manifest}": '{"text": "about the ids"}', "a.txt": "a", "meta/manifest.json": "b"})
    assert documents("project") == documents("project/**") == ["a", "b"]
    assert list(account("project")["left_out"]) == ["files that bytespan saved"]


def test_the_ids_and_reports_that_commands_write_are_left_out(tokenizer, run_cli):
    tokenizer.save_pretrained("tok")
    text = write("project/a.txt", "Some text. " * 99)
    tokenize_files(tokenizer, text, "project/ids", show_progress=False)
    for command, name in (("evaluate", "r.json"), ("evaluate", "r.csv"), ("audit", "a.csv"), ("audit", "a.parquet")):
        assert run_cli(command, "tok", *["--text"] * (command == "evaluate"), text, "-o", f"project/{name}").code == 0
    assert documents("project") == ["Some text. " * 99]


def test_a_misspelled_option_is_named():
    with pytest.raises(ByteSpanError, match="Did you mean 'text_column'"):
        inspect_files("a.txt", text_colum="body")


def peak_bytes(job):
    """Those that Python and numpy hold. Arrow's and the kernels' own are not seen."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_line_with_no_end_is_read_in_sections():
    line = "".join(random.Random(0).choices("ACGT", k=100_000)) * 400
    corpus = read_files(write("genome.txt", line))
    assert peak_bytes(lambda: sum(1 for _ in corpus.read())) < len(line) / 2
    assert "".join(documents("genome.txt")) == line


def test_a_huge_row_takes_a_small_multiple_of_its_size_and_is_one_document(texts):
    row = json.dumps({"text": "😀 ".join(texts) * 40}, ensure_ascii=False).encode()
    write("a.jsonl", row)
    assert peak_bytes(lambda: sum(1 for _ in read_files("a.jsonl").read(["text"]))) < 5 * len(row)
    assert ByteSpanTrainer(show_progress=False, sample_bytes=50_000).count_files("a.jsonl").documents == 1
