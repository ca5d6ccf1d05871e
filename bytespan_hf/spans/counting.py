"""The passes over a stats dataset: for the threshold, for the counts, and for the documents that use each token."""

import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest

import numpy as np

from ..core.errors import ByteSpanError
from ..core.jit import cut_ranges, offsets_of, read_only
from ..core.parallel import PerThread, imap, stop_if_abandoned
from ..core.progress import Progress
from ..corpus import Corpus, Rows
from ..corpus.corpus import group_labels
from ..corpus.origin import Origin, add_accounts
from ..encoding.added import AddedTokenFinder, Segments
from ..encoding.engine import Encoding, engine_for
from ..encoding.usage import DOCUMENTS, usage_in
from ..tokenizer.pipeline import Pipeline
from ..tokenizer.pretokens import Block
from .budget import Tally
from .constraints import Constraint
from .counts import CountSettings, GroupNumbers, SpanCounts, check_weighted_bytes, with_totals
from .documents import PASSAGE_BYTES, SeenWords
from .entries import MAX_DOCUMENTS, Entries, Spans, Words
from .levels import changes, levels_of
from .signal import Batch, StatsColumns, stats_batch, warning_about_signal
from .threshold import add_to_histogram, empty_histogram
from .weights import counts_at, row_weights, warnings_about_weights


def entries_of(
    batch: Batch,
    group_of_row: np.ndarray | None,
    weight_of_row: np.ndarray | None,
    settings: CountSettings,
    is_scored: bool,
    seen: SeenWords,
) -> Iterator[Words | Spans]:
    """A batch's pre-tokens with their cuts, or their spans by threshold level, in blocks of reused arrays.

    A word that was not scored has no cuts after its first byte.
    """
    batch = without_special_tokens(batch, settings.special_tokens)
    if settings.add_prefix_space:
        batch = with_prefix_spaces(batch)
    data = batch.data
    values = batch.values
    rule = Constraint(settings.constraint, settings.margin)
    # Cuts, or for the incremental method, barriers.
    marks = np.zeros(len(data), np.uint8)
    if is_scored:
        marks = rule.barriers(values) if settings.incremental else rule.cuts(values, settings.threshold)
        if settings.superwords:
            rule.open_words(marks, data, values, settings.threshold, as_barriers=settings.incremental)
    levels = np.empty(len(values) if settings.incremental else 0, np.uint16)
    # A word is trusted more the more passages hold it. These are their starts.
    segment, edges, _ = cut_ranges(batch.starts, batch.ends, PASSAGE_BYTES)
    edge_groups = np.zeros(len(edges), np.uint32) if group_of_row is None else group_of_row[batch.rows[segment]]
    seen.start_batch(edges, len(data))
    for block in settings.pretokens.blocks(data, batch.starts, batch.ends):
        if weight_of_row is not None:
            block, weights = _weighted(block, batch, weight_of_row)
        merge = not is_scored and weight_of_row is None
        starts, ends, counts, documents = seen.look_at(data, block, merge=merge)
        if weight_of_row is not None:
            counts = weights
            documents *= np.minimum(weights, MAX_DOCUMENTS).astype(np.uint32)
        groups = np.repeat(edge_groups, np.diff(np.searchsorted(starts, edges), append=len(starts)))
        if not settings.incremental:
            if is_scored:
                rule.open_pretokens(marks, data, values, starts, ends, settings.threshold)
            marks[starts] = 1
            yield Words.of(data, marks, starts, ends, counts, groups=groups, documents=documents)
        elif len(starts):
            rule.open_barriers(marks, data, values, starts, ends)
            levels[starts[0] : ends[-1]] = levels_of(marks[starts[0] : ends[-1]])
            yield from changes(Spans.of(data, starts, ends, counts, groups=groups), levels)


def _weighted(block: Block, batch: Batch, weight_of_row: np.ndarray) -> tuple[Block, np.ndarray]:
    """The pre-tokens that count at all, and how many times."""
    counts = counts_at(block.starts, batch, weight_of_row)
    counted = counts > 0
    return Block(block.starts[counted], block.ends[counted]), counts[counted]


def with_counting_warnings(origin: Origin, messages: Collection[str]) -> Origin:
    """They go in the account, which reaches the driver of a cluster and the summary."""
    return replace(origin, reading=add_accounts(origin.reading, {"counting_warnings": messages}))


@dataclass(frozen=True)
class Passes:
    """Passes over a source on this machine's threads."""

    corpus: Corpus
    names: StatsColumns
    threads: int
    progress: Progress
    # Whether the text is known to have been through the trainer's normalizer, which need not be idempotent.
    is_normalized: bool = False
    # Whether the signal came from elsewhere, and so has to be checked.
    is_foreign: bool = False

    def _each(self, stage: str, work: Callable[[Rows, Batch], None]) -> tuple[int, int, int]:
        """Returns the number of documents, of bytes, and of rows skipped."""

        def run(rows: Rows) -> np.ndarray:
            batch = stats_batch(rows, self.names)
            work(rows, batch)
            filled = batch.rows[np.diff(batch.rows, prepend=-1) > 0]
            documents = np.count_nonzero(rows.numbers[filled] >= 0)
            return np.array([documents, len(batch.data), rows.table.num_rows - len(filled), rows.input_bytes])

        totals = np.zeros(4, np.int64)
        with self.progress.stage(stage, self.corpus.size) as advance:
            for sizes in imap(run, self.corpus.read(self.names.columns), self.threads, results_are_small=True):
                totals += sizes
                advance(sizes[-1])
        documents, size, skipped, _ = totals.tolist()
        return documents, size, skipped

    def histogram(self, within: int | None) -> np.ndarray:
        histograms = PerThread(lambda: empty_histogram(within))

        def add(rows: Rows, batch: Batch) -> None:
            counts = None
            if self.names.weight is not None:
                weight_of_row = row_weights(rows, self.names.weight, batch.rows)
                counts = counts_at(np.arange(len(batch.data)), batch, weight_of_row)
            add_to_histogram(histograms.mine(), batch.values, within, counts)

        self._each("Finding the threshold" if within is None else "Refining the threshold", add)
        parts = histograms.drain()
        total = next(parts, empty_histogram(within))
        for part in parts:
            total += part
        return total

    def documents_using(self, file: str, id_limit: int, left_out_groups: Collection[str]) -> np.ndarray:
        """In how many documents a tokenizer.json uses each id. A row counts once, unless its weight is 0."""
        encoding = Encoding(engine_for(file))
        totals = PerThread(lambda: np.zeros(id_limit, np.int64))

        def add(rows: Rows, batch: Batch) -> None:
            is_left_out = np.zeros(len(batch.rows), np.bool_)
            if self.names.weight is not None:
                is_left_out |= row_weights(rows, self.names.weight, batch.rows)[batch.rows] == 0
            if self.names.group is not None and left_out_groups:
                labels, label_of = group_labels(rows, self.names.group, batch.rows)
                is_left_out |= np.isin(labels, list(left_out_groups))[label_of]
            encoded = encoding.encode_buffers(batch.data, np.append(batch.starts, len(batch.data)))
            total = totals.mine()
            total += usage_in(encoded, np.where(is_left_out, -1, batch.rows), id_limit)[DOCUMENTS]

        self._each("Counting each token's documents", add)
        return sum(totals.drain(), np.zeros(id_limit, np.int64))

    def count(self, settings: CountSettings, memory_budget: int) -> SpanCounts:
        groups = GroupNumbers()
        sizes = Counter[str]()
        lock = threading.Lock()
        is_scored = self.names.signal is not None
        warnings = set[str]()
        seen = PerThread(SeenWords)

        def add(rows: Rows, batch: Batch) -> None:
            weight_of_row = None if self.names.weight is None else row_weights(rows, self.names.weight, batch.rows)
            if self.is_foreign and not rows.first_row:
                warnings.update(filter(None, [warning_about_signal(batch, str(self.names.signal))]))
            if self.names.weight is not None and weight_of_row is not None:
                adds_space = settings.add_prefix_space
                warnings.update(warnings_about_weights(rows, self.names.weight, batch, weight_of_row, adds_space))
            if not self.is_normalized:
                check_normalized(rows, batch, settings)
            labels, label_of = [""], np.zeros(len(batch.rows), np.int64)
            group_of_row = None
            if self.names.group is not None:
                labels, label_of = group_labels(rows, self.names.group, batch.rows)
                group_of_row = np.zeros(rows.table.num_rows, np.uint32)
                with lock:
                    group_of_row[batch.rows] = groups.numbers(labels)[label_of]
            weights = 1 if weight_of_row is None else weight_of_row[batch.rows]
            own_sizes = np.bincount(label_of, np.ceil((batch.ends - batch.starts) * weights), len(labels))
            with lock:
                sizes.update(dict(zip(labels, map(int, own_sizes), strict=True)))
                if weight_of_row is not None:
                    check_weighted_bytes(sizes.total())
            for entries in entries_of(batch, group_of_row, weight_of_row, settings, is_scored, seen.mine()):
                stop_if_abandoned()
                tally.add(entries)

        with Tally(memory_budget, self.threads) as tally:
            documents, size, skipped = self._each("Counting spans" if is_scored else "Counting words", add)
            origin = with_counting_warnings(self.corpus.origin(), warnings)
            counts = SpanCounts(settings, Entries.join([]), (), documents, size, skipped, 1, memory_budget, origin)
            return with_totals(counts, tally.totals(), groups.labels, sizes, self.threads)


def check_normalized(rows: Rows, batch: Batch, pipeline: Pipeline) -> None:
    """Refuse text that the normalizer would change: its signal would then belong to other bytes."""
    normalize = pipeline.normalize
    if normalize is None:
        return
    view = batch.data.data
    for start, end, row in zip(batch.starts.tolist(), batch.ends.tolist(), batch.rows.tolist(), strict=True):
        text = str(view[start:end], "utf-8", "ignore")
        changed = normalize(text)
        if changed != text:
            place = next(index for index, (old, new) in enumerate(zip_longest(text, changed)) if old != new)
            raise ByteSpanError(
                f"{rows.where(row)}: the normalizer would change {text[place : place + 10]!a} to "
                f"{changed[place : place + 10]!a}, and the signal was scored before that. Score the text again with "
                f"score_dataset(normalizer={pipeline.normalizer!r}) (--normalizer), or train on the "
                "raw text."
            )


def without_special_tokens(batch: Batch, special_tokens: Sequence[str]) -> Batch:
    """Cut the segments around each special token's text."""
    whole = Segments.of(batch.starts, batch.ends, batch.rows)
    starts, ends, rows, _ = parts = _finder_of(tuple(special_tokens)).split(batch.data, whole)
    if parts is whole:
        return batch
    is_filled = starts < ends
    return Batch(batch.data, batch.values, starts[is_filled], ends[is_filled], rows[is_filled])


@lru_cache(maxsize=8)
def _finder_of(special_tokens: tuple[str, ...]) -> AddedTokenFinder:
    return AddedTokenFinder(dict.fromkeys(special_tokens, 0))


def with_prefix_spaces(batch: Batch) -> Batch:
    """Open each segment with a space, unless it has one. The space takes the value of the byte after it."""
    lacking = batch.data[batch.starts] != ord(" ")
    places = batch.starts[lacking]
    if not len(places):
        return batch
    data = np.insert(batch.data, places, ord(" "))
    values = np.insert(batch.values, places, batch.values[places])
    added = offsets_of(lacking)
    return Batch(read_only(data), read_only(values), batch.starts + added[:-1], batch.ends + added[1:], batch.rows)
