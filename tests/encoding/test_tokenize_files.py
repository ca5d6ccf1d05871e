"""Shards of ids against `tokenizers` on whole documents."""

import errno
import json
import os
import random
import shutil
import struct
import subprocess
import sys
from copy import deepcopy
from functools import cache
from itertools import pairwise
from pathlib import Path

import consumers
import numpy as np
import pytest
from paths import FIXTURES, ROOT
from plain import AWKWARD
from tokenizers import AddedToken, Tokenizer, normalizers

from bytespan_hf import ByteSpanError, ByteSpanTrainer, Encoder, tokenize_files
from bytespan_hf.encoding.documents import DocumentEncoder

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus|prefix)", "ignore:.*learned tokens")
EOS = "<|endoftext|>"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rows(texts):
    rows = [*texts[:40], "", f"A name, {EOS}, twice: {EOS}<|padding|>", None, "é中😀"]
    Path("rows.jsonl").write_text("".join(json.dumps({"text": row}) + "\n" for row in rows))
    return [row for row in rows if row]


def tokenize(tokenizer, files="rows.jsonl", output="ids", **options):
    return tokenize_files(tokenizer, files, output, show_progress=False, **options)


def manifest(folder="ids"):
    return json.loads(Path(folder, "manifest.json").read_text())


def documents_in(folder="ids"):
    """Read as the layout's description says."""
    documents = []
    for index in sorted(Path(folder).glob("*.idx")):
        stored = index.read_bytes()
        code, count, edge_count = struct.unpack_from("<BQQ", stored, 17)
        lengths = np.frombuffer(stored, "<i4", count, 34)
        edges = np.frombuffer(stored, "<i8", edge_count, 34 + 12 * count)
        ids = np.fromfile(index.with_suffix(".bin"), {8: "<u2", 4: "<i4"}[code]).tolist()
        starts = np.append(0, np.cumsum(lengths))[edges]
        assert starts[-1] == len(ids)
        documents += [ids[start:end] for start, end in pairwise(starts)]
    return documents


def contents(folder="ids"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_documents_keep_their_order_and_end_with_the_eos(tokenizer, rows):
    summary = tokenize(tokenizer, shard_bytes=5000, num_threads=3)
    expected = [[*tokenizer.encode(row), tokenizer.eos_token_id] for row in rows]
    assert documents_in() == expected
    assert f"Special tokens named in the text: 3 ({EOS} 2, <|padding|> 1)" in summary
    assert "Empty rows skipped: 2" in summary
    stored = manifest()
    assert len(stored["shards"]) > 3
    assert (stored["documents"], stored["tokens"], stored["dtype"]) == (len(rows), sum(map(len, expected)), "uint16")
    assert stored["bytes"] == len("".join(rows).encode())
    tokenizer.save_pretrained("saved")
    assert stored["tokenizer"] == Encoder("saved").digest
    tokenize("saved", output="again", shard_bytes=5000, num_threads=1)
    assert contents("again") == contents()


def test_the_command_and_its_choices(tokenizer, rows, run_cli):
    tokenizer.save_pretrained("saved")
    command = ["tokenize", "saved", "rows.jsonl", "-o"]
    result = run_cli(*command, "ids", "--split-special-tokens", "--no-eos", "--bos-token", "<|padding|>")
    assert "Tokenizing: 100%" in result.err and "each preceded by <|padding|>\n" in result.out
    expected = deepcopy(tokenizer)(rows, split_special_tokens=True).input_ids
    assert documents_in() == [[tokenizer.pad_token_id, *ids] for ids in expected]
    assert "contradict" in run_cli(*command, "other", "--no-eos", "--eos-token", EOS).err
    assert "'</s>' is not a token" in run_cli(*command, "other", "--eos-token", "</s>").err
    assert not Path("other").exists()


def test_a_templates_bos_is_not_left_out_in_silence(texts, rows):
    options = {"special_tokens": ["<s>", "</s>"], "template": "<s> $A </s>", "show_progress": False}
    tokenizer = ByteSpanTrainer(600, **options).train_from_iterator(texts[:9])
    with pytest.warns(UserWarning, match="starts each text with <s>"):
        tokenize(tokenizer, output="without")
    tokenize(tokenizer, bos_token=True)
    assert documents_in() == tokenizer(rows).input_ids


def test_a_tokenizer_with_no_eos_needs_a_choice(texts, rows):
    tokenizer = ByteSpanTrainer(600, special_tokens=["[PAD]"], show_progress=False).train_from_iterator(texts[:9])
    with pytest.raises(ByteSpanError, match=r"--eos-token.*--no-eos"):
        tokenize(tokenizer)


LONG_FILE_KINDS = {
    "default": {},
    "superwords": {"superwords": True},
    "none": {"pre_tokenizer": "none", "continuing_subword_prefix": ""},
    "none, normalized": {"pre_tokenizer": "none", "continuing_subword_prefix": "", "normalizer": "nfkc"},
    "prefix space": {"add_prefix_space": True},
    "stripping": {"normalizer": normalizers.Strip()},
    "threes": {"pre_tokenizer": r"regex:[\s\S]{1,3}"},
    "flags": {"special_tokens": [EOS, AddedToken("the", rstrip=True), "of a"], "pre_tokenizer": "none"},
}


@cache
def long_texts(prose):
    chance = random.Random(0)
    return [prose, " ".join(prose.replace("\n", " ").replace(",", "").split()), "中文，" * 9000 + "a " * 30_000,
            "".join(chance.choices([*AWKWARD, EOS, "ﬁ"], k=40_000)).lstrip("\ufeff")]  # fmt: skip


@pytest.mark.parametrize("kind", LONG_FILE_KINDS)
def test_a_long_file_has_the_ids_of_the_whole(texts, kind, monkeypatch):
    for module in ("plain", "source", "data_file"):
        monkeypatch.setattr(f"bytespan_hf.corpus.files.{module}.TABLE_BYTES", 20_000)
    documents = [*long_texts("\n".join(texts)[:150_000]), "short"]
    tokenizer = ByteSpanTrainer(1500, show_progress=False, **LONG_FILE_KINDS[kind]).train_from_iterator(documents)
    names = [f"{number}.txt" for number in range(len(documents))]
    for name, text in zip(names, documents, strict=True):
        Path(name).write_bytes(text.encode())
    sizes = []
    encode = DocumentEncoder.encode
    monkeypatch.setattr(
        DocumentEncoder, "encode", lambda self, pieces: sizes.extend(np.diff(pieces.offsets)) or encode(self, pieces)
    )
    tokenize(tokenizer, [*names, names[0]], shard_bytes=200_000, format="text")
    assert documents_in() == [[*tokenizer.encode(text), tokenizer.eos_token_id] for text in [*documents, documents[0]]]
    assert len(sizes) > len(documents) + 1
    if kind in ("default", "superwords", "none", "threes"):
        assert max(sizes) < 80_000


def interrupt(monkeypatch, calls, error):
    encode, made = DocumentEncoder.encode, iter(range(10**6))

    def failing(self, pieces):
        if next(made) == calls:
            raise error
        return encode(self, pieces)

    monkeypatch.setattr(DocumentEncoder, "encode", failing)


def test_a_full_disk_loses_only_the_shard_under_way(tokenizer, rows, monkeypatch):
    tokenize(tokenizer, output="unbroken", shard_bytes=5000)
    interrupt(monkeypatch, 2, OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
    with pytest.raises(ByteSpanError, match="Make room"):
        tokenize(tokenizer, shard_bytes=5000, num_threads=1)
    assert Path("ids/UNFINISHED.json").exists()
    assert "(2 from an earlier run)" in tokenize(tokenizer, shard_bytes=5000)
    assert contents() == contents("unbroken")


@pytest.mark.parametrize("renames", [2, 3, 4, 7])
def test_a_kill_at_any_rename_loses_and_repeats_nothing(tokenizer, rows, renames):
    script = f"""
import itertools, os, bytespan_hf
replace, calls = os.replace, itertools.count()
os.replace = lambda *paths: os._exit(9) if "ids" in str(paths[1]).split(os.sep) and next(calls) == {renames} else replace(*paths)
bytespan_hf.tokenize_files("saved", "rows.jsonl", "ids", shard_bytes=5000)
"""  # noqa: E501
    tokenizer.save_pretrained("saved")
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 9
    tokenize(tokenizer, shard_bytes=7000)
    assert documents_in() == [[*tokenizer.encode(row), tokenizer.eos_token_id] for row in rows]
    assert len(contents()) == 1 + 2 * len(manifest()["shards"])


def test_a_shard_that_was_cut_short_is_written_again(tokenizer, rows):
    tokenize(tokenizer, shard_bytes=5000)
    before = contents()
    Path("ids/train-000001.bin").write_bytes(b"\0\0")
    assert "(1 from an earlier run)" in tokenize(tokenizer, shard_bytes=5000)
    assert contents() == before


def test_other_work_is_refused(tokenizer, rows, texts):
    tokenize(tokenizer)
    before = contents()
    Path("other.txt").write_text("Other text.")
    other = ByteSpanTrainer(600, show_progress=False).train_from_iterator(texts[:9])
    for arguments, options, cause in [
        ((other,), {}, "with another tokenizer"),
        ((tokenizer, "other.txt"), {}, "with other input"),
        ((tokenizer,), {"eos_token": False}, "with another EOS"),
        ((tokenizer,), {"split_special_tokens": True}, "split_special_tokens"),
        ((tokenizer,), {"output": "."}, "already holds"),
    ]:
        with pytest.raises(ByteSpanError, match=cause):
            tokenize(*arguments, **options)
    assert contents() == before
    for text, cause in (("[]", "damaged or not ours"), (json.dumps({"format_version": 2}), "later release")):
        Path("ids/manifest.json").write_text(text)
        with pytest.raises(ByteSpanError, match=cause):
            tokenize(tokenizer)


def test_stored_shards_of_version_1_are_gone_on_from():
    shutil.copytree(FIXTURES / "v1-ids", "stored")
    before = contents("stored/ids")
    Path("stored/ids/train-000001.idx").unlink()
    summary = tokenize(FIXTURES / "v1-tokenizer", "stored/rows.jsonl", "stored/ids", shard_bytes=20)
    assert "(1 from an earlier run)" in summary
    assert all(content == contents("stored/ids")[name] for name, content in before.items() if name[0] == "t")


def test_the_example(tokenizer, rows):
    tokenizer.save_pretrained("saved")
    script = ROOT / "examples" / "tokenize_corpus.py"
    assert "A batch of (4, 32)" in subprocess.check_output([sys.executable, script, "saved", "rows.jsonl"], text=True)


MEGATRON = """
import json, sys
from megatron.core.datasets.indexed_dataset import IndexedDataset

for prefix in sys.argv[1:]:
    data = IndexedDataset(prefix)
    edges = data.document_indices.tolist()
    documents = [[int(id) for part in data[first:last] for id in part] for first, last in zip(edges, edges[1:])]
    print(json.dumps([data[0].dtype.name, documents]))
"""


@pytest.mark.integration
def test_megatron_reads_them(tokenizer, rows, monkeypatch):
    tokenizer.save_pretrained("saved")
    stored = json.loads(Path("saved/tokenizer.json").read_text())
    vocabulary = stored["model"]["vocab"]
    vocabulary |= {f"Ġunused{index}": index for index in range(len(vocabulary), 70_000)} | {"Ã©": 70_000}
    Path("large.json").write_text(json.dumps(stored))
    tokenize(tokenizer, output="small")
    monkeypatch.setattr("bytespan_hf.encoding.shards._LONGEST_SEQUENCE", 100)
    tokenize("large.json", output="large")
    command = [sys.executable, "-c", MEGATRON, "small/train-000000", "large/train-000000"]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(consumers.installed("megatron"))})
    small, large = map(json.loads, printed.splitlines()[-2:])
    assert small == ["uint16", [[*tokenizer.encode(row), tokenizer.eos_token_id] for row in rows]]
    expected = [each.ids for each in Tokenizer.from_file("large.json").encode_batch([row + EOS for row in rows])]
    assert large == ["int32", expected] and 70_000 in expected[-1]
