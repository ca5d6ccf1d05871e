"""On how many documents an export gives the tokenizer's ids."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from tokenizers import Tokenizer

from ...core.errors import ByteSpanError
from ..loading import encode

_BATCH_CHARACTERS = 1 << 20
_EXAMPLE_TOKENS = 4

Encode = Callable[[list[str]], Iterable[list[int]]]
# From a text, the tokenizer's ids, the export's, and the index where they part.
Cause = Callable[[str, list[int], list[int], int], str]


def documents_in(texts: Any) -> Iterator[str]:
    """Of an iterable of strings, a dataset, or a corpus from `read_files`. Null and empty ones are left out."""
    wanted = 'Give strings, such as dataset["text"], or what read_files returns.'
    if hasattr(texts, "read") and hasattr(texts, "columns"):
        if "text" not in texts.columns:
            raise ByteSpanError(f"The text has the columns {texts.columns}. Choose one with --text-column.")
        texts = (text for rows in texts.read(["text"]) for text in rows.table["text"].to_pylist())
    elif hasattr(texts, "column_names") and "text" in (texts.column_names or ()) and hasattr(texts, "select_columns"):
        texts = (row["text"] for row in texts.select_columns(["text"]))
    elif isinstance(texts, str | bytes | Mapping) or hasattr(texts, "columns") or not isinstance(texts, Iterable):
        raise ByteSpanError(f"texts cannot be a {type(texts).__name__}. {wanted}")
    for number, text in enumerate(texts):
        if not isinstance(text, str | None):
            raise ByteSpanError(f"Document {number} is a {type(text).__name__}. {wanted}")
        if text:
            yield text


def agreement(tokenizer: Tokenizer, exported: Encode, cause: Cause, documents: Iterable[str]) -> dict[str, Any]:
    """A document that differs counts once, under the cause of its first difference."""
    total = 0
    differences: dict[str, dict[str, Any]] = {}
    for batch in _batches(documents):
        total += len(batch)
        for text, encoding, ids in zip(batch, encode(tokenizer, batch), exported(batch), strict=True):
            if (own := encoding.ids) != ids:
                at = next(i for i, (a, b) in enumerate(zip([*own, None], [*ids, None], strict=False)) if a != b)
                example = tokenizer.decode(own[max(0, at - _EXAMPLE_TOKENS) : at + _EXAMPLE_TOKENS], False)
                entry = differences.setdefault(cause(text, own, ids, at), {"documents": 0, "example": example})
                entry["documents"] += 1
    agreeing = total - sum(entry["documents"] for entry in differences.values())
    return {"documents": total, "agreeing": agreeing, "differences": differences}


def _batches(documents: Iterable[str]) -> Iterator[list[str]]:
    batch, size = [], 0
    for text in documents:
        batch.append(text)
        if (size := size + len(text)) >= _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
