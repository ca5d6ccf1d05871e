"""How much each part of a corpus counts: sources as groups, and the same content in each group."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
from tokenizers import Tokenizer

from ..core.errors import ByteSpanError, warn
from ..core.output import plural
from ..tokenizer.loading import encode
from .batches import group_labels, text_buffers
from .fields import SOURCE_COLUMN, TEXT_NAMES, find_column, list_names, normal_name, real_text, require_text
from .provenance import joint_origin
from .source import Rows, Source
from .splits import is_usual_split

_LABEL_COLUMNS = ("language", "lang", "group", "label")
# Burmese takes some five times as many bytes as Chinese does to say the same.
_LARGEST_SIZE_RATIO = 8


def is_by_label(data: Any) -> bool:
    """Whether this is a dict of sources, and neither a dataset's splits nor its columns."""
    if not isinstance(data, Mapping) or not data or hasattr(data, "column_names"):
        return False
    for key, value in data.items():
        if is_usual_split(str(key).lower()) or (normal_name(str(key)) in TEXT_NAMES and not _has_fields(value)):
            return False
    return True


def check_are_not_columns(data: Mapping[Any, Any]) -> None:
    """Lists of one length may be the columns of a table. If one of them holds labels, they are."""
    columns = {str(key): value for key, value in data.items() if _is_column(value)}
    if len(columns) < max(len(data), 2) or len(set(map(len, columns.values()))) > 1:
        return
    fix = "For columns, give Dataset.from_dict(data). For groups, give each list as iter(texts)."
    for key, column in columns.items():
        cells = [str(cell) for cell in islice(column, 1000)]
        if not real_text((key,), cells):
            raise ByteSpanError(f"The dict looks like a table's columns, since {key!r} holds labels or numbers. {fix}")
    warn(f"{list_names(list(columns))} are taken for groups of equal weight, but are as long as one another. {fix}")


def _has_fields(value: Any) -> bool:
    return hasattr(value, "columns") or hasattr(value, "column_names")


def _is_column(value: Any) -> bool:
    return isinstance(value, Collection) and not _has_fields(value) and not isinstance(next(iter(value), ""), Mapping)


def check_labels(given: Sequence[str], known: Sequence[str], argument: str) -> None:
    for label in given:
        if label not in known:
            raise ByteSpanError(
                f"{argument} names the group {label!r}, which the data does not have. "
                f"Its groups are: {list_names(known)}."
            )


class Grouped(Source):
    """One source after another, with the columns that all of them have, and their labels."""

    def __init__(self, sources: Mapping[str, Source]) -> None:
        self.sources = sources
        self.groups = list(sources)
        self.is_on_ray = all(source.is_on_ray for source in sources.values())
        self.is_scored_lazily = any(source.is_scored_lazily for source in sources.values())
        first, *others = sources.values()
        self.columns = [name for name in first.columns if all(name in other.columns for other in others)]
        self.columns.append(SOURCE_COLUMN)
        self.signals = {name: fit for source in sources.values() for name, fit in source.signals.items()}
        self.repeatable = all(source.repeatable for source in sources.values())
        sizes = [source.total_bytes for source in sources.values()]
        self.total_bytes = None if None in sizes else sum(filter(None, sizes))

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        wanted = list(columns or self.columns)
        for label, source in self.sources.items():
            for rows in source.read([name for name in wanted if name != SOURCE_COLUMN]):
                yield replace(rows, table=_labelled(rows.table, label, wanted), file=rows.file or f"group {label!r}")

    def provenance(self) -> dict[str, Any]:
        origins = {label: source.provenance() for label, source in self.sources.items()}
        shared = joint_origin(list(origins.values()))
        own = {label: {key: origin[key] for key in origin if key not in shared} for label, origin in origins.items()}
        return shared | {"sources": own}

    def blocks(self, columns: Sequence[str]) -> Any:
        parts = []
        for label, source in self.sources.items():
            blocks = source.blocks([name for name in columns if name != SOURCE_COLUMN])
            add_label = partial(_labelled, label=label, columns=list(columns))
            parts.append(blocks.map_batches(add_label, batch_size=None, batch_format="pyarrow"))
        return parts[0].union(*parts[1:]) if parts[1:] else parts[0]


def _labelled(table: pa.Table, label: str, columns: list[str]) -> pa.Table:
    return table.append_column(SOURCE_COLUMN, pa.repeat(label, table.num_rows)).select(columns)


class ParallelTexts(dict[str, list[str]]):
    """The same content in each of several groups, by label."""

    @classmethod
    def read(cls, source: Source, column: str | None, argument: str) -> "ParallelTexts":
        """From rows with labels. Unless they are in `column`, they must be in one with a usual name."""
        require_text(source.columns)
        found = [find_column(name, source.columns) for name in (SOURCE_COLUMN, column or "", *_LABEL_COLUMNS)]
        column = next(filter(None, found), None)
        if column is None:
            raise ByteSpanError(
                f"{argument} has no column of labels, only {list_names(source.columns)}. Add one called 'language', or "
                "give each group's texts apart: as {label: texts} in Python, and as LABEL=PATH in a shell."
            )
        texts = defaultdict(list)
        for rows in source.read(["text", column]):
            filled = np.flatnonzero(np.diff(text_buffers(rows)[1]))
            labels, label_of = group_labels(rows, column, filled)
            documents = rows.table["text"].cast(pa.large_string()).take(filled).to_pylist()
            for index, document in zip(label_of.tolist(), documents, strict=True):
                texts[labels[index]].append(document)
        for label in source.groups:
            if label not in texts:
                raise ByteSpanError(f"{argument} has no text for {label!r}. Give it some, or leave it out.")
        if len(texts) < 2:
            raise ByteSpanError(f"{argument} needs the same content in two groups or more. It has: {list(texts)}.")
        parallel = cls(sorted(texts.items()))
        parallel._warn_if_not_parallel(argument)
        return parallel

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
