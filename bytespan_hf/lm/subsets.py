"""The paper's three disjoint subsets of a corpus: for the byte model, for the tokenizer and for evaluation."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import ByteSpanError, check_integer, warn
from ..corpus import Corpus, CorpusLike, ErrorHandling, TextColumn, as_corpus, repeatable, text_buffers
from ..corpus.corpus import DOCUMENT, group_column, group_labels
from .tables import build_dataset, check_corpus, with_features

if TYPE_CHECKING:
    from datasets import Dataset, DatasetDict

SUBSETS = ("model", "tokenizer", "evaluation")


def split_corpus(
    dataset: CorpusLike,
    *,
    max_bytes: int | Mapping[str, int] | None = None,
    balance_by: str | None = None,
    text_column: TextColumn = None,
    errors: ErrorHandling = "strict",
    seed: int = 0,
) -> "DatasetDict":
    """Deal documents into three equal subsets, as the paper does.

    Copies of one text never land in two subsets, empty rows are left out, and the deal does not depend on row order.
    A long plain file is dealt in parts of about 1 MB, so that one book is enough.

    Args:
        dataset: A Dataset or any iterable of strings. A stream is read to its end: limit a huge one with `take`.
        max_bytes: The most text that each subset may hold. With `balance_by` it applies to each group, and may be
            a dict by group, which leaves out the groups that it does not name.
        balance_by: A column, such as "language", each of whose groups is dealt evenly.
        text_column, errors: As in `read_files`. Unless it is strict, the rows are copied, with their text named "text".
        seed: Chooses another deal.

    Returns:
        The splits "model", "tokenizer" and "evaluation".

    Raises:
        ByteSpanError: If fewer than three different documents fit.

    >>> split_corpus([f"Document {number}" for number in range(9)], max_bytes=20).num_rows
    {'model': 2, 'tokenizer': 2, 'evaluation': 2}
    """
    from datasets import Dataset, DatasetDict

    check_integer("seed", seed, 0, 2**64 - 1)
    if isinstance(max_bytes, Mapping):
        if balance_by is None:
            raise ByteSpanError("max_bytes is given by group, so balance_by must name the column of groups.")
        max_bytes = {str(group): check_integer("max_bytes", size, 0) for group, size in max_bytes.items()}
    elif max_bytes is not None:
        check_integer("max_bytes", max_bytes, 1)

    if isinstance(dataset, DatasetDict) and ("train" in dataset or len(dataset) == 1):
        dataset = dataset["train"] if "train" in dataset else next(iter(dataset.values()))
    with repeatable(as_corpus(dataset, text_column, errors)) as source:
        documents = _documents(source, group_column(source.columns, balance_by), seed)
        rows_to_deal: Dataset = dataset
        if not isinstance(dataset, Dataset) or errors != "strict":
            found = check_corpus(source)
            rows_to_deal = build_dataset((rows.table for rows in found.read()), with_features(found.schema, {}))

    dealt = _deal(documents, _budgets(max_bytes, {group for _, group, _, _ in documents}))
    if not all(dealt):
        raise ByteSpanError("Fewer than three different documents fit. Give more documents, or a larger max_bytes.")
    subsets = [_renumbered(rows_to_deal.select(sorted(rows))) for rows in dealt]
    return DatasetDict(zip(SUBSETS, subsets, strict=True))


def _renumbered(subset: "Dataset") -> "Dataset":
    """The parts of a long file that one subset has got are a document there, which the first of them opens."""
    if DOCUMENT not in subset.column_names:
        return subset
    numbers = -np.abs(subset.with_format("numpy")[DOCUMENT][:])
    numbers[np.unique(numbers, return_index=True)[1]] *= -1
    return subset.remove_columns(DOCUMENT).add_column(DOCUMENT, numbers)


def _documents(source: Corpus, column: str | None, seed: int) -> list[tuple[bytes, str, int, int]]:
    """Each document's hash, group, size and row, in the order of the hashes."""
    documents = []
    first_row = 0
    salt = int(seed).to_bytes(8, "little")
    for rows in source.read(list(dict.fromkeys(["text", column or "text"]))):
        data, offsets = text_buffers(rows)
        filled = np.flatnonzero(np.diff(offsets))
        labels, indices = group_labels(rows, column, filled) if column else ([""], np.zeros_like(filled))
        bounds = list(pairwise(offsets.tolist()))
        for row, index in zip(filled.tolist(), indices.tolist(), strict=True):
            text = data[slice(*bounds[row])]
            digest = hashlib.blake2b(text.data, digest_size=8, salt=salt).digest()
            documents.append((digest, labels[index], len(text), first_row + row))
        first_row += rows.table.num_rows
    return sorted(documents)


def _budgets(max_bytes: int | Mapping[str, int] | None, groups: set[str]) -> Mapping[str, float]:
    if not isinstance(max_bytes, Mapping):
        return dict.fromkeys(groups, math.inf if max_bytes is None else max_bytes)
    absent = sorted(max_bytes.keys() - groups)
    if absent:
        warn(f"max_bytes names groups that have no documents: {', '.join(absent)}.")
    return max_bytes


def _deal(documents: list[tuple[bytes, str, int, int]], budgets: Mapping[str, float]) -> list[list[int]]:
    """Each document goes to the subset with the least of its group so far, and a copy follows the one before it."""
    dealt: list[list[int]] = [[] for _ in SUBSETS]
    sizes: dict[str, list[int]] = defaultdict(lambda: [0] * len(SUBSETS))
    last_dealt, subset = b"", 0
    for digest, group, size, row in documents:
        if digest != last_dealt:
            subset = min(range(len(SUBSETS)), key=lambda index: (sizes[group][index], len(dealt[index])))
        if sizes[group][subset] + size <= budgets.get(group, 0):
            sizes[group][subset] += size
            dealt[subset].append(row)
            last_dealt = digest
    return dealt
