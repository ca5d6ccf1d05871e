"""The same text and settings give the vocabulary, the ids and the counts that release 0.3 gave.

`recorded_results.json` has their digests. Never record a case again: a difference is a change that users would see.
"""

import csv
import hashlib
import json
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from paths import corpus
from safetensors.numpy import load_file
from tokenizers import Regex

from bytespan_hf import ByteSpanTrainer, NgramLM, score_dataset

RECORD = Path(__file__).with_name("recorded_results.json")
# A later format may have more arrays than these.
ARRAYS = ("data", "cuts", "lengths", "tags", "counts")
ENGLISH, PYTHON = corpus("english"), corpus("python")
PROSE, CODE = ENGLISH[::2], PYTHON[::6]
HELD_OUT = [*ENGLISH[1::16], *PYTHON[1::32], "Café, cafe\u0301 and ﬁve 文字: 1234567 😀\r\n"]


def on_texts(texts):
    return lambda trainer, folder: (trainer.train_from_iterator(texts), trainer.count_text(texts))


def on_files(write):
    def run(trainer, folder):
        path = write(folder)
        return trainer.train(path), trainer.count_files(path)

    return run


def on_stats(trainer, folder):
    lm = NgramLM.fit(ENGLISH[1::2], show_progress=False)
    stats = score_dataset(PROSE, lm, signals=["surprisal", "entropy"], show_progress=False)
    return trainer.train_from_dataset(stats), trainer.count(stats)


def on_counts_of_all_the_text(trainer, folder):
    """Since `forbidden` would now leave text out."""
    counts = replace(trainer, forbidden=None).count_text(CODE)
    with pytest.warns(UserWarning, match="made without this forbidden"):
        return trainer.train_from_counts(counts), counts


def json_lines(folder):
    lines = [json.dumps({"id": number, "text": text}) + "\n" for number, text in enumerate(PROSE)]
    (folder / "rows.jsonl").write_bytes("".join(lines).encode())
    return folder / "rows.jsonl"


def csv_file(folder):
    with open(folder / "rows.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("id", "text"), *enumerate(PROSE)])
    return folder / "rows.csv"


def parquet_file(folder):
    pq.write_table(pa.table({"text": CODE}), folder / "rows.parquet", row_group_size=5)
    return folder / "rows.parquet"


def source_folder(folder):
    (folder / "project").mkdir()
    for number, text in enumerate(CODE):
        (folder / "project" / f"module_{number}.py").write_bytes(text.encode())
    return folder / "project"


def long_plain_file(folder):
    text = "\n".join(ENGLISH + PYTHON)
    (folder / "long.txt").write_bytes((text + text.upper() + text.title()).encode())
    return folder / "long.txt"


ACCENTED = [text.replace("e", "e\u0301" if number % 2 else "é").replace("fi", "ﬁ") for number, text in enumerate(PROSE)]
WEIGHTED = [{"text": text, "times": 1 + number % 5} for number, text in enumerate(PROSE)]
LABELLED = [{"text": text, "kind": kind} for kind, texts in (("prose", PROSE), ("code", CODE)) for text in texts]
CASES = {
    "pruning": ({}, on_texts(PROSE)),
    "frequency": ({"method": "frequency", "balance_by": "kind"}, on_texts(LABELLED)),
    "incremental": ({"method": "incremental", "min_frequency": 3}, on_texts(PROSE)),
    "seeding": ({"method": "seeding", "constraint": "monotonic"}, on_texts(PROSE)),
    "no prefix": ({"continuing_subword_prefix": "", "required_tokens": [" kinase"]}, on_texts(CODE)),
    "superwords": ({"superwords": True}, on_texts(PROSE)),
    "o200k": ({"pre_tokenizer": "o200k", "max_digits": 1, "forbidden": ["self"]}, on_counts_of_all_the_text),
    "own pattern": ({"pre_tokenizer": Regex(r" ?\w+"), "max_token_length": 6}, on_texts(PROSE)),
    "normalizer": ({"normalizer": "nfkc", "add_prefix_space": True}, on_texts(ACCENTED)),
    "groups": ({"group_weights": {"code": 0.5}}, on_texts({"prose": PROSE, "code": CODE})),
    "weights": ({"weight_column": "times"}, on_texts(WEIGHTED)),
    "small budget": ({"memory_budget": 1 << 20}, on_texts(ENGLISH + PYTHON[::2])),
    "sample": ({"sample_bytes": 40_000}, on_texts(PROSE + CODE)),
    "stats dataset": ({"signal": "entropy", "lexicon_weight": 0}, on_stats),
    "json lines": ({}, on_files(json_lines)),
    "csv": ({"pre_tokenizer": "words"}, on_files(csv_file)),
    "parquet": ({"pre_tokenizer": "cl100k"}, on_files(parquet_file)),
    "folder": ({}, on_files(source_folder)),
    "long plain file": ({}, on_files(long_plain_file)),
}


def digest(content):
    return hashlib.sha256(content).hexdigest()[:12]


def results(name, folder):
    settings, run = CASES[name]
    if "method" not in settings:
        settings = {"min_documents": 1, **settings}
    tokenizer, counts = run(ByteSpanTrainer(1500, show_progress=False, **settings), folder)
    counts.save(folder / "saved.counts")
    arrays = load_file(folder / "saved.counts")
    return {
        "vocabulary": digest(json.dumps(tokenizer.get_vocab(), sort_keys=True).encode()),
        "ids": digest(json.dumps(tokenizer(HELD_OUT)["input_ids"]).encode()),
        **{array: digest(arrays[array].tobytes()) for array in ARRAYS},
    }


@pytest.mark.parametrize("name", CASES)
def test_results_are_those_of_the_release(name, tmp_path):
    assert results(name, tmp_path) == json.loads(RECORD.read_bytes())[name]
