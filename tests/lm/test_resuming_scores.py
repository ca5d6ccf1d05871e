"""Scoring goes on after Ctrl-C, and a long plain file stays one document through it."""

import gc
import threading

import pyarrow.parquet as pq
import pytest
from datasets import Dataset
from small_models import TEXTS, EchoLM

from bytespan_hf import ByteSpanTrainer, read_files, score_dataset, score_files, split_corpus


def interrupted_after(size):
    def watch(scored):
        if scored > size:
            raise KeyboardInterrupt

    return EchoLM(watch=watch)


def test_score_dataset_goes_on_from_its_last_shard(tmp_path, monkeypatch):
    monkeypatch.setattr("bytespan_hf.lm.shards._SHARD_BYTES", 1000)
    dataset = Dataset.from_dict({"text": TEXTS, "number": range(len(TEXTS))})
    with pytest.raises(KeyboardInterrupt):
        score_dataset(dataset, interrupted_after(2500), output=tmp_path, show_progress=False)
    kept = pq.read_table(sorted(tmp_path.glob("*.parquet"))).num_rows
    assert 0 < kept < len(TEXTS)

    lm = EchoLM()
    resumed = score_dataset(dataset, lm, output=tmp_path, show_progress=False)
    assert lm.scored == len("".join(TEXTS[kept:]).encode())
    assert resumed.to_list() == score_dataset(dataset, EchoLM(), show_progress=False).to_list()


@pytest.fixture
def two_files(tmp_path):
    (tmp_path / "text").mkdir()
    (tmp_path / "text" / "long.txt").write_text("a line of plain words, and more of them\n" * 90_000)
    (tmp_path / "text" / "short.txt").write_text("a café", "utf-8")
    return tmp_path / "text"


def test_a_long_file_is_one_document_across_shards_and_an_interruption(two_files, tmp_path):
    options = {"output": tmp_path / "stats", "shard_bytes": 500_000, "show_progress": False}
    with pytest.raises(KeyboardInterrupt):
        score_files(two_files, lm=interrupted_after(2_500_000), **options)
    summary = score_files(two_files, lm=EchoLM(), **options)
    assert "Documents: 2 (3,600,007 bytes" in summary and "from an earlier run" in summary
    counts = ByteSpanTrainer(600, threshold=100, show_progress=False).count_files(tmp_path / "stats")
    assert (counts.documents, counts.bytes) == (2, 3_600_007)


def test_a_long_file_is_one_document_in_each_of_the_papers_subsets(tmp_path):
    (tmp_path / "book.txt").write_text("".join(f"line {number} of some plain words\n" for number in range(130_000)))
    trainer = ByteSpanTrainer(600, threshold=100, show_progress=False)
    subsets = split_corpus(read_files(tmp_path / "book.txt")).values()
    assert [trainer.count_text(subset, EchoLM()).documents for subset in subsets] == [1, 1, 1]


def test_ctrl_c_in_scoring_leaves_no_thread(two_files, tmp_path):
    lm, before = interrupted_after(1_500_000), set(threading.enumerate())
    lm.concurrent_calls = lambda threads: threads
    gc.disable()  # It would end them too, but at any time.
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            score_files(two_files, tmp_path / "stats", lm, num_threads=3, show_progress=False)
        assert caught.traceback and set(threading.enumerate()) <= before
    finally:
        gc.enable()
