"""On a real cluster on loopback, the workers write what one process would."""

import sys
from pathlib import Path

import pyarrow as pa
import pytest
from paths import ROOT
from shard_checks import contents, documents_in, manifest

from bytespan_hf import ByteSpanError, ByteSpanTrainer, tokenize_dataset
from bytespan_hf.encoding.documents import DocumentEncoder

sys.path.append(str(ROOT / "examples"))
import local_ray

pytestmark = pytest.mark.integration


@pytest.fixture(scope="module")
def in_blocks():
    with local_ray.local_cluster():
        import ray

        yield lambda rows: ray.data.from_arrow(
            [pa.Table.from_pylist(rows[start : start + 20]) for start in range(0, len(rows), 20)]
        )


def test_the_workers_write_the_same_documents(in_blocks, tokenizer, texts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [{"text": text} for text in texts[:20] * 2 + texts[20:60]]
    options = {"validation": 0.2, "shard_bytes": 30_000, "show_progress": False}
    tokenize_dataset(tokenizer, rows, "here", **options)
    # This process alone loses the method.
    monkeypatch.delattr(DocumentEncoder, "encode")
    tokenize_dataset(tokenizer, in_blocks(rows), "ids", **options)
    for split in ("train", "validation"):
        assert documents_in(split=split) == documents_in("here", split) != []
    whole = contents()
    assert manifest()["finished"] and len(whole) == 2 * len(manifest()["shards"]) + 1 > 5
    Path("ids/train-000001.bin").unlink()
    with pytest.raises(ByteSpanError, match="other input"):
        tokenize_dataset(tokenizer, in_blocks(rows[1:]), "ids", **options)
    tokenize_dataset(tokenizer, in_blocks(rows), "ids", **options)
    assert contents() == whole


def test_groups_of_chats_are_shuffled_as_they_are_here(in_blocks, texts, tmp_path):
    tokenizer = ByteSpanTrainer(600, chat_template="chatml", show_progress=False).train_from_iterator(texts[:9])
    chats = [{"messages": [{"role": "assistant", "content": text[:99]}]} for text in texts[:50]]
    groups = {"chats": chats, "prose": [{"text": text[:99]} for text in texts[:20]]}
    on_ray = {name: in_blocks(rows) for name, rows in groups.items()}
    for name, data in (("here", groups), ("ids", on_ray)):
        tokenize_dataset(tokenizer, data, tmp_path / name, shuffle=3, shard_bytes=3000, show_progress=False)
    here, there = (contents(tmp_path / name) for name in ("here", "ids"))
    assert here.keys() == there.keys() and all(here[name] == there[name] for name in here if name.startswith("train"))
    assert (
        manifest(tmp_path / "ids")["runs"]["train"]["sources"]
        == manifest(tmp_path / "here")["runs"]["train"]["sources"]
    )
