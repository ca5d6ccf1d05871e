"""A run that is stopped goes on to the same bytes, and other work is refused."""

import errno
import itertools
import json
import os
import shutil
from pathlib import Path

import pytest
from shard_checks import contents, manifest, texts_in, write_rows

from bytespan_hf import ByteSpanError, ByteSpanTrainer, tokenize_files
from bytespan_hf.encoding.documents import DocumentEncoder

WAYS = [{}, {"validation": 0.3}, {"shuffle": 5, "validation": 0.3}]


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch, texts):
    monkeypatch.chdir(tmp_path)
    rows = [text[:500] for text in texts[:30]]
    write_rows("rows.jsonl", rows)
    return rows


def tokenize(tokenizer, files="rows.jsonl", output="ids", **options):
    return tokenize_files(tokenizer, files, output, show_progress=False, **{"shard_bytes": 4500} | options)


def test_a_full_disk_loses_only_the_shard_under_way(tokenizer, monkeypatch):
    tokenize(tokenizer, output="unbroken")
    encode, calls = DocumentEncoder.encode, itertools.count()

    def failing(self, texts):
        if next(calls) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return encode(self, texts)

    monkeypatch.setattr(DocumentEncoder, "encode", failing)
    with pytest.raises(ByteSpanError, match="Make room"):
        tokenize(tokenizer, num_threads=1)
    assert Path("ids/UNFINISHED.json").exists() and manifest()["finished"] is False
    assert "(1 from an earlier run)" in tokenize(tokenizer)
    assert contents() == contents("unbroken")


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_a_kill_before_any_rename_loses_and_repeats_nothing(tokenizer, rows, monkeypatch, way):
    """A copy of the folder is what a kill at that moment would leave."""
    replace, kills = os.replace, []

    def copying(source, target):
        kills.append(shutil.copytree("ids", f"killed-{len(kills)}"))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying)
        tokenize(tokenizer, **way)
    assert len(kills) > 9
    for folder in kills:
        if Path(folder, "meta/manifest.json").exists():
            assert manifest(folder)["finished"] is False
        if not way:
            tokenize(tokenizer, output=shutil.copytree(folder, f"{folder}-larger"), shard_bytes=10**6)
            assert texts_in(tokenizer, f"{folder}-larger") == rows
        tokenize(tokenizer, output=folder, **way)
        assert contents(folder) == contents(), folder


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_only_a_shard_that_was_cut_short_is_written_again(tokenizer, rows, way):
    tokenize(tokenizer, **way)
    before, last = contents(), Path("ids", manifest()["shards"][-1]["name"] + ".bin")
    written = last.stat().st_mtime_ns
    Path("ids/train-000000.bin").write_bytes(b"\0\0")
    with pytest.raises(ByteSpanError, match="other input"):
        tokenize(tokenizer, write_rows("other.jsonl", ["Changed.", *rows[1:]]), **way)
    assert "from an earlier run" in tokenize(tokenizer, shard_bytes=9000, **way)
    assert contents() == before and last.stat().st_mtime_ns == written


@pytest.mark.parametrize("way", [{}, {"shuffle": 5}], ids=str)
def test_other_work_is_refused(tokenizer, rows, texts, way):
    tokenize(tokenizer, **way)
    before = contents()
    other = ByteSpanTrainer(600, show_progress=False).train_from_iterator(texts[:9])
    inputs = [rows[:-1], rows[:9], [*rows, "More."], [*rows[:-1], rows[-1][:-1] + "~"], [rows[0] + rows[1], *rows[2:]]]
    for arguments, options, cause in [
        ((other,), {}, "with another tokenizer"),
        *(((tokenizer, write_rows(f"{number}.jsonl", own)), {}, "other input") for number, own in enumerate(inputs)),
        ((tokenizer,), {"eos_token": False}, "with another EOS"),
        ((tokenizer,), {"split_special_tokens": False}, "split_special_tokens"),
        ((tokenizer,), {"validation": 0.1}, "another share"),
        ((tokenizer,), {"shuffle": 0}, "another seed"),
        ((tokenizer,), {"output": "."}, "already holds"),
    ]:
        with pytest.raises(ByteSpanError, match=cause):
            tokenize(*arguments, **way | options)
    tokenize(tokenizer, **way)
    assert contents() == before
    for text, cause in (("[]", "damaged or not ours"), (json.dumps({"format_version": 3}), "later release")):
        Path("ids/meta/manifest.json").write_text(text)
        with pytest.raises(ByteSpanError, match=cause):
            tokenize(tokenizer)


def test_a_bad_row_can_be_mended_and_the_run_gone_on_with(tokenizer, texts):
    rows = [text * 9 for text in texts] * 2
    Path(write_rows("rows.jsonl", rows)).write_text(Path("rows.jsonl").read_text() + '{"text": 5}\n')
    with pytest.raises(ByteSpanError, match="must be a string"):
        tokenize(tokenizer, shard_bytes=500_000, num_threads=1)
    assert "from an earlier run" in tokenize(tokenizer, write_rows("rows.jsonl", [*rows, "Five."]), shard_bytes=500_000)
    assert manifest()["documents"] == len(rows) + 1
