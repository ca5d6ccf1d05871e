"""The two tokenizers that the paper compares ByteSpan with."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, trainers

from ..core.errors import ByteSpanError, check_integer
from ..core.limits import MAX_VOCAB_SIZE
from ..core.progress import Progress
from ..corpus.batches import text_buffers
from ..corpus.columns import require_text
from ..corpus.inputs import as_source
from ..corpus.source import Rows, Source
from ..corpus.spool import repeatable

_UNKNOWN, _PREFIX = "[UNK]", "##"
_BYTES = sorted(pre_tokenizers.ByteLevel.alphabet())
_WORDPIECE_BASE = [_UNKNOWN, *_BYTES, *(_PREFIX + byte for byte in _BYTES)]
# WordPiece gives up on a longer pre-token. Its default of 100 bytes would hide whole Chinese clauses in one token.
_MAX_PRETOKEN_BYTES = 10_000


def train_baselines(
    texts: Any, vocab_size: int, *, text_column: str | None = None, show_progress: bool = False
) -> dict[str, Tokenizer]:
    """Stock byte-level BPE, and BPE-WP: a vocabulary learned by BPE and applied by longest-prefix matching.

    Give the text and the size that your own tokenizer was trained with. With too little text they come out smaller.

    >>> baselines = train_baselines(["low lower lowest"], 600)
    >>> baselines["BPE"].encode(" lowers").tokens, baselines["BPE-WP"].encode(" lowers").tokens
    (['Ġlower', 's'], ['Ġlower', '##s'])
    """
    return train_baselines_at(texts, [vocab_size], text_column, Progress.shown(show_progress))[vocab_size]


def train_baselines_at(
    texts: Any, sizes: Iterable[int], text_column: str | None, progress: Progress
) -> dict[int, dict[str, Tokenizer]]:
    """Both baselines at each size."""
    sizes = {check_integer("vocab_size", size, len(_WORDPIECE_BASE), MAX_VOCAB_SIZE) for size in sizes}
    stream = as_source(texts, text_column)
    require_text(stream.columns)
    with repeatable(stream, ["text"]) as source:
        # Merges come in the same order at every size, so a smaller vocabulary is the start of the largest.
        ids = _train("BPE-WP", source, max(sizes), progress).get_vocab()
        learned = sorted(ids.keys() - set(_WORDPIECE_BASE), key=ids.__getitem__)
        return {
            size: {
                "BPE": _train("BPE", source, size, progress),
                "BPE-WP": _longest_prefix((_WORDPIECE_BASE + learned)[:size]),
            }
            for size in sorted(sizes)
        }


def _train(name: str, source: Source, size: int, progress: Progress) -> Tokenizer:
    tokenizer = _byte_level(models.BPE() if name == "BPE" else models.WordPiece())
    # WordPieceTrainer runs BPE, and marks the tokens that continue a word.
    trainer = trainers.BpeTrainer if name == "BPE" else trainers.WordPieceTrainer
    with progress.stage(f"Training {name} ({size:,})", source.num_rows, unit="docs") as advance:
        documents = _documents(source.read(["text"]), advance)
        tokenizer.train_from_iterator(documents, trainer(vocab_size=size, initial_alphabet=_BYTES, show_progress=False))
    return tokenizer


def _documents(tables: Iterable[Rows], advance: Callable[[int], object]) -> Iterator[list[str]]:
    total = 0
    for rows in tables:
        total += len(text_buffers(rows)[0])
        yield rows.table["text"].cast(pa.large_string()).drop_null().to_pylist()
        advance(rows.table.num_rows)
    if not total:
        raise ByteSpanError("There is no text to train the baselines on: the input has no rows, or only empty ones.")


def _byte_level(model: Any) -> Tokenizer:
    tokenizer = Tokenizer(model)
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    return tokenizer


def _longest_prefix(tokens: list[str]) -> Tokenizer:
    ids = {token: id_ for id_, token in enumerate(tokens)}
    tokenizer = _byte_level(models.WordPiece(ids, unk_token=_UNKNOWN, max_input_chars_per_word=_MAX_PRETOKEN_BYTES))
    tokenizer.decoder = decoders.Sequence([decoders.Replace(Regex(f"^{_PREFIX}(?=.)"), ""), decoders.ByteLevel()])
    return tokenizer
