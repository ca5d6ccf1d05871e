"""The passes on a Ray cluster: each block leaves a partial result, and a tree of tasks adds those up.

Every task is a pure function of its inputs, so when Ray runs one again, nothing is lost or counted twice.
"""

import pickle
from collections.abc import Callable, Collection, Iterable, Iterator
from copy import deepcopy
from dataclasses import replace
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np
import pyarrow as pa
import ray

from ..core.cluster import with_watchdog
from ..core.progress import SILENT
from ..corpus import Rows
from ..corpus.cluster import WHOLE_BLOCKS
from ..corpus.corpus import in_memory, split_tables
from ..corpus.origin import Origin
from .budget import partitioned
from .counting import Passes, with_counting_warnings
from .counts import CountSettings, SpanCounts, add_counts, with_totals
from .entries import Entries
from .threshold import empty_histogram
from .usage import DocumentsOfTokens

_FAN_IN = 16
_PARTITIONS = 16
# Only the driver may thin counts: it alone sees exact totals.
_UNLIMITED = 1 << 60


class RayPasses(Passes):
    """The same passes over a corpus that has `blocks`."""

    def _partials(self, work: Callable[[Passes], object]) -> Iterator[list[Any]]:
        """References to blocks of pickled results, a few at a time, as they are finished."""
        assert self.corpus.blocks is not None
        blocks = self.corpus.blocks(self.names.columns)
        on_a_worker = Passes(**vars(replace(self, corpus=in_memory([], Origin(), []), threads=1, progress=SILENT)))

        def run(table: pa.Table) -> pa.Table:
            parts = [Rows.unpacked(part, None) for part in split_tables([table])]
            passes = replace(on_a_worker, corpus=in_memory(parts, Origin(), table.column_names))
            return pa.table({"partial": pa.array([pickle.dumps(work(passes))] if parts else [], pa.large_binary())})

        references: list[Any] = []
        for bundle in blocks.map_batches(run, **WHOLE_BLOCKS).iter_internal_ref_bundles():
            references += bundle.block_refs
            if len(references) >= _FAN_IN:
                yield references
                references = []
        yield references

    def histogram(self, within: int | None) -> np.ndarray:
        def sparse(passes: Passes) -> tuple[np.ndarray, np.ndarray]:
            histogram = passes.histogram(within)
            return np.flatnonzero(histogram), histogram[histogram > 0]

        def add_up() -> np.ndarray:
            tree = _Tree(_add_up)
            for references in self._partials(sparse):
                tree.add(_add_sparse.remote(len(empty_histogram(within)), *references))
            return np.array(ray.get(tree.root()))

        return with_watchdog(add_up)

    def documents_using(self, file: str, id_limit: int, left_out_groups: Collection[str], enough: int) -> np.ndarray:
        shared = [ray.put(file)]

        def of_a_block(passes: Passes) -> DocumentsOfTokens:
            return passes.documents_of_tokens(ray.get(shared[0]), id_limit, left_out_groups, enough)

        def add_up() -> np.ndarray:
            tree = _Tree(_add_up)
            for references in self._partials(of_a_block):
                tree.add(_add_pickled.remote(DocumentsOfTokens(id_limit, enough), *references))
            return deepcopy(ray.get(tree.root())).totals()

        return with_watchdog(add_up)

    def count(self, settings: CountSettings, memory_budget: int) -> SpanCounts:
        return with_watchdog(lambda: self._count(settings, memory_budget))

    def _count(self, settings: CountSettings, memory_budget: int) -> SpanCounts:
        nothing = SpanCounts(settings, Entries.join([]), (), 0, 0, 0, memory_budget=_UNLIMITED)
        facts, *trees = (_Tree(_add_counts) for _ in range(1 + _PARTITIONS))
        for references in self._partials(lambda passes: passes.count(settings, _UNLIMITED)):
            for tree, part in zip([facts, *trees], _partition.remote(nothing, *references), strict=True):
                tree.add(part)
        roots = [tree.root() for tree in trees]
        total = ray.get(facts.root())
        origin = with_counting_warnings(self.corpus.origin(), total.origin.reading.get("counting_warnings", ()))
        total = replace(total, memory_budget=memory_budget, origin=origin)
        # Every partition knows all the labels, so they number their groups alike.
        return with_totals(total, (ray.get(root).entries for root in roots), total.groups, total.group_sizes)


class _Tree:
    """Adds up results in tasks of a few each, as they arrive."""

    def __init__(self, task: Any) -> None:
        self._task, self._levels = task, list[list[Any]]()

    def add(self, reference: Any, level: int = 0) -> None:
        if level == len(self._levels):
            self._levels.append([])
        self._levels[level].append(reference)
        if len(self._levels[level]) == _FAN_IN:
            full, self._levels[level] = self._levels[level], []
            self.add(self._task.remote(*full), level + 1)

    def root(self) -> Any:
        waiting = [reference for level in self._levels for reference in level]
        return waiting[0] if len(waiting) == 1 else self._task.remote(*waiting)


def _unpickled(blocks: tuple[pa.Table, ...]) -> Iterator[Any]:
    return (pickle.loads(value.as_py()) for block in blocks if len(block) for value in block["partial"])


@ray.remote
def _add_sparse(size: int, *blocks: pa.Table) -> np.ndarray:
    total = np.zeros(size, np.int64)
    for places, values in _unpickled(blocks):
        total[places] += values
    return total


def _sum_of(first: Any, others: Iterable[Any]) -> Any:
    # What comes from Ray's store is read-only.
    return reduce(iadd, others, deepcopy(first))


@ray.remote
def _add_up(first: Any, *others: Any) -> Any:
    return _sum_of(first, others)


@ray.remote
def _add_pickled(nothing: Any, *blocks: pa.Table) -> Any:
    return _sum_of(nothing, _unpickled(blocks))


@ray.remote(num_returns=1 + _PARTITIONS)
def _partition(nothing: SpanCounts, *blocks: pa.Table) -> list[SpanCounts]:
    """Add up some blocks' counts. Returns their totals without entries, then their entries split by word."""
    counts = add_counts([nothing, *_unpickled(blocks)])
    parts = [replace(counts, entries=part, census=nothing.census) for part in partitioned(counts.entries, _PARTITIONS)]
    return [replace(counts, entries=nothing.entries), *parts]


@ray.remote
def _add_counts(*parts: SpanCounts) -> SpanCounts:
    return add_counts(parts)
