"""Folders of ids that releases wrote are gone on from, to the same bytes."""

import json
import shutil
from pathlib import Path

import pytest
from paths import FIXTURES
from shard_checks import contents, manifest, write_rows

from bytespan_hf import ByteSpanError, tokenize_files


def tokenize(files="rows.jsonl", **options):
    return tokenize_files(FIXTURES / "v1-tokenizer", files, "ids", show_progress=False, **options)


def shards():
    return {name: content for name, content in contents().items() if not name.endswith(".json")}


@pytest.fixture
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURES / request.param, tmp_path / "stored"))
    return contents()


@pytest.mark.parametrize("stored", ["v1-ids"], indirect=True)
@pytest.mark.parametrize("damage", ["lost", "killed"])
def test_version_1(stored, damage):
    assert "Shards: 3 (3 from an earlier run)" in tokenize() and contents() == stored
    before = shards()
    if damage == "killed":
        earlier = json.loads(stored["manifest.json"])
        Path("ids/manifest.json").write_text(json.dumps(earlier | {"shards": earlier["shards"][:1]}))
        Path("ids/UNFINISHED.json").write_text('{"format_version": 1, "rows": 4}\n')
    Path("ids/train-000001.idx").unlink()
    with pytest.raises(ByteSpanError, match="other input"):
        tokenize(write_rows("other.jsonl", ["The first document of three."]))
    # The second row names the EOS, which that version took for the token.
    assert "from an earlier run" in tokenize(shard_bytes=20)
    assert shards() == before and set(contents()) == {*before, "meta/manifest.json"}
    assert manifest().items() >= {"finished": True, "tokens": 67, "split_special_tokens": False}.items()
    assert "(3 from an earlier run)" in tokenize()


@pytest.mark.parametrize("stored", ["v2-ids"], indirect=True)
def test_version_2(stored):
    train, test = {"validation": 0.25, "shuffle": 7}, {"files": "test.txt", "split": "test"}
    for options in (train, test):
        tokenize(**options)
    assert contents() == stored
    before = shards()
    for name in ("train-000001.bin", "test-000000.idx"):
        Path("ids", name).unlink()
    for options in (train, test):
        tokenize(**options)
    assert shards() == before and manifest()["shards"] == json.loads(stored["meta/manifest.json"])["shards"]
