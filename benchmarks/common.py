"""What several benchmarks need. bytespan_hf is imported late, so that a peer's process does not pay for it."""

import re
from pathlib import Path

from tokenizers import Tokenizer, models, pre_tokenizers, trainers

GPT2_PATTERN = r"""'s|'t|'re|'ve|'m|'ll|'d| ?\p{L}+| ?\p{N}+| ?[^\s\p{L}\p{N}]+|\s+(?!\S)|\s+"""


def read_texts(path):
    from bytespan_hf import read_files

    return [text for rows in read_files(path).read(["text"]) for text in rows.table["text"].to_pylist() if text]


def scored(folder):
    """The folder's `train.parquet`, scored by an n-gram model that was fitted on its `lm.parquet`."""
    from bytespan_hf import NgramLM, read_files, score_dataset

    lm = NgramLM.fit(read_files(Path(folder, "lm.parquet")), show_progress=False)
    return score_dataset(read_files(Path(folder, "train.parquet")), lm, show_progress=False)


def count_tokens(tokenizer, texts):
    return sum(map(len, getattr(tokenizer, "backend_tokenizer", tokenizer).encode_batch_fast(texts)))


def train_bpe(texts, vocab_size, pre_tokenizer=None):
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizer or pre_tokenizers.ByteLevel(add_prefix_space=False)
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(vocab_size=vocab_size, initial_alphabet=alphabet, show_progress=False)
    tokenizer.train_from_iterator(texts, trainer)
    return tokenizer


def peak_megabytes(pid="self"):
    """A process's peak resident memory, on Linux. Unlike getrusage's, it is not inherited from the parent."""
    found = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    # One that has just ended has no such line.
    return int(found[1]) * 1024 / 1e6 if found else 0
