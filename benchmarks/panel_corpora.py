"""The corpora of the panel: each kind's training text, held-out text and three vocabulary sizes."""

import glob
import gzip
import lzma
import random
import re
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import pyarrow.parquet as pq

INPUTS = ("english", "multilingual", "python", "c", "javascript", "go", "json", "logs", "genome", "proteins")
SMALL, USUAL = (1000, 8000, 16_000), (1000, 8000, 32_000)


class Corpus(NamedTuple):
    train: list[str]
    held_out: list[str]
    sizes: tuple[int, ...]
    # No constant was chosen on a blind corpus.
    is_blind: bool


def dealt(texts, megabytes, sizes, is_blind):
    """Rows are shuffled, and a fifth of them, or as many as make 2 MB, are held out."""
    texts = [text for text in texts if text]
    random.Random(0).shuffle(texts)
    held_out = first(texts[: len(texts) // 5], 2)
    return Corpus(first(texts[len(held_out) :], megabytes), held_out, sizes, is_blind)


def first(texts, megabytes):
    ends = accumulate(len(text.encode()) for text in texts)
    return texts[: 1 + sum(end < megabytes * 1e6 for end in ends)]


def rows_of(folder, language=None):
    """The eval split is left alone."""
    rows = [row for split in ("train", "lm") for row in pq.read_table(Path(folder, f"{split}.parquet")).to_pylist()]
    return [row["text"] for row in rows if language in (None, row.get("language"))]


def files(pattern):
    paths = [path for path in sorted(glob.glob(pattern, recursive=True)) if "site-packages" not in path]
    # One huge generated file would be a corpus of its own.
    paths = [path for path in paths if Path(path).is_file() and 0 < Path(path).stat().st_size < 200_000]
    return [
        Path(path).read_bytes().decode(errors="ignore")
        for path in random.Random(0).sample(paths, min(len(paths), 4000))
    ]


def unpacked(path):
    return {".gz": gzip.open, ".xz": lzma.open}.get(Path(path).suffix, open)(path, "rt", errors="ignore").read()


def sequences(path):
    """A FASTA file's sequences, in rows of at most 1,000 letters."""
    whole = ["".join(record.splitlines()[1:]) for record in unpacked(path).split(">")]
    return [sequence[start : start + 1000] for sequence in whole for start in range(0, len(sequence), 1000)]


def random_dna():
    letters = random.Random(0)
    return ["".join(letters.choices("ACGT", k=1000)) for _ in range(375)]


def duplicated(texts):
    """Row n comes about 300 / n times, so held-out rows are often copies, as they are in a crawl."""
    return [text for rank, text in enumerate(texts, 1) for _ in range(max(2, 300 // rank))]


def corpora(paths):
    """Each kind's name, and a function that reads it."""

    def english(megabytes):
        return dealt(rows_of(paths.english), megabytes, (), False).train

    def language(name, is_blind):
        return lambda: dealt(rows_of(paths.multilingual, name), 2, USUAL, is_blind)

    return {
        "Prose": lambda: dealt(rows_of(paths.english), 10, USUAL, False),
        "Small prose": lambda: dealt(rows_of(paths.english), 0.3, USUAL, False),
        "25 languages": lambda: dealt(rows_of(paths.multilingual), 1.5, USUAL, False),
        "Chinese": language("Chinese", False),
        "Russian": language("Russian", False),
        "Python": lambda: dealt(files(paths.python), 8, USUAL, False),
        "Random DNA": lambda: dealt(random_dna(), 1, SMALL, False),
        "Word rows": lambda: dealt(" ".join(english(1.5)).split(), 2, SMALL, False),
        "Duplicated rows": lambda: dealt(duplicated(english(1)), 8, SMALL, False),
        "Logs": lambda: dealt(unpacked(paths.logs).splitlines(keepends=True), 4, SMALL, False),
        "Hindi": language("Hindi", False),
        "Arabic": language("Arabic", True),
        "Japanese": language("Japanese", True),
        "Korean": language("Korean", True),
        "C": lambda: dealt(files(paths.c), 8, USUAL, False),
        "JavaScript": lambda: dealt(files(paths.javascript), 8, USUAL, False),
        "Go": lambda: dealt(files(paths.go), 8, USUAL, True),
        "JSON": lambda: dealt(files(paths.json), 8, SMALL, False),
        "Genome": lambda: dealt(sequences(paths.genome), 4, SMALL, True),
        "Proteins": lambda: dealt(sequences(paths.proteins), 4, SMALL, True),
        "Short rows": lambda: dealt(re.split(r"(?<=[.,;?!])\s+", " ".join(english(4))), 4, USUAL, True),
    }
