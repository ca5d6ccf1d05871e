"""The same content in each of several groups, by which their costs in tokens are compared."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
from tokenizers import Tokenizer

from ..core.errors import ByteSpanError, warn
from ..core.output import plural
from ..corpus import TextColumn, as_corpus, documents_of, text_buffers
from ..corpus.corpus import GROUP, group_labels, grouped
from ..corpus.fields import find_column, list_names, require_text
from ..corpus.objects import is_by_label
from ..tokenizer.loading import encode

_LABEL_COLUMNS = ("language", "lang", "group", "label")
# Burmese takes some five times as many bytes as Chinese does to say the same.
_LARGEST_SIZE_RATIO = 8


def read_parallel_texts(
    data: Any, column: str | None, argument: str, text_column: TextColumn = None, errors: str = "strict"
) -> "ParallelTexts":
    """From `{label: texts}`, rows with a column of labels, or files named for their labels. `argument` names them."""
    if isinstance(data, ParallelTexts):
        return data
    if is_by_label(data):
        data = grouped({str(label): as_corpus(each, text_column, errors) for label, each in data.items()})
        text_column, errors = None, "strict"
    corpus = as_corpus(data, text_column, errors)
    if corpus.columns == ["text"] and corpus.parts():
        corpus = grouped(corpus.parts())
    require_text(corpus.columns)
    column = next(
        filter(None, (find_column(name, corpus.columns) for name in (GROUP, column or "", *_LABEL_COLUMNS))), None
    )
    if column is None:
        raise ByteSpanError(
            f"{argument} has no column of labels, only {list_names(corpus.columns)}. Add one called 'language', or "
            "give each group's texts apart: as {label: texts} in Python, and as LABEL=PATH in a shell."
        )
    texts = defaultdict(list)
    for rows in corpus.read(["text", column]):
        labels, label_of = group_labels(rows, column, np.flatnonzero(np.diff(text_buffers(rows)[1])))
        for index, document in zip(label_of.tolist(), documents_of(rows), strict=True):
            texts[labels[index]].append(document)
    for label in corpus.groups:
        if label not in texts:
            raise ByteSpanError(f"{argument} has no text for {label!r}. Give it some, or leave it out.")
    if len(texts) < 2:
        raise ByteSpanError(f"{argument} needs the same content in two groups or more. It has: {list(texts)}.")
    parallel = ParallelTexts(sorted(texts.items()))
    parallel._warn_if_not_parallel(argument)
    return parallel


def check_labels(given: Collection[str], known: Collection[str], argument: str) -> None:
    for label in given:
        if label not in known:
            raise ByteSpanError(
                f"{argument} names the group {label!r}, which the data does not have. "
                f"Its groups are: {list_names(list(known))}."
            )


class ParallelTexts(dict[str, list[str]]):
    """By label."""

    def count_tokens(self, tokenizer: Tokenizer) -> dict[str, int]:
        return {label: sum(map(len, encode(tokenizer, texts))) for label, texts in self.items()}

    def _warn_if_not_parallel(self, argument: str) -> None:
        lines, sizes = {}, {}
        for label, documents in self.items():
            lines[label] = sum(bool(line.strip()) for document in documents for line in document.split("\n"))
            sizes[label] = sum(len(document.encode()) for document in documents)
        for unit, amounts, largest_ratio in (("line", lines, 1), ("byte", sizes, _LARGEST_SIZE_RATIO)):
            least = min(amounts, key=amounts.__getitem__)
            most = max(amounts, key=amounts.__getitem__)
            if amounts[most] > largest_ratio * amounts[least]:
                warn(
                    f"{argument} may not hold the same content in each group: {least!r} has "
                    f"{plural(amounts[least], unit)}, and {most!r} has {amounts[most]:,}. "
                    "A group with more text will look dearer than it is."
                )
                return

    def __repr__(self) -> str:
        return f"<parallel texts in {len(self)} groups>"
