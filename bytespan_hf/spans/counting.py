"""The passes over a stats dataset: for the threshold, for the counts, and for the documents that use each token."""

import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ..core.errors import ByteSpanError
from ..core.jit import cut_ranges, gather_ranges, offsets_of, read_only
from ..core.parallel import PerThread, imap, stop_if_abandoned
from ..core.progress import Progress
from ..corpus import Corpus, Rows
from ..corpus.corpus import group_labels
from ..corpus.origin import Origin, add_accounts
from ..encoding.added import AddedTokenFinder, Segments
from ..encoding.engine import Encoding, engine_for
from ..tokenizer.pipeline import Pipeline
from ..tokenizer.pretokens import Block
from .budget import Tally
from .census import Census
from .constraints import Constraint
from .counts import CountSettings, GroupNumbers, SpanCounts, check_weighted_bytes, with_totals
from .documents import PASSAGE_BYTES, SeenWords
from .entries import MAX_DOCUMENTS, Entries, Spans, Words
from .forbidden import Patterns, without_matches
from .levels import changes, levels_of
from .owners import NOBODY, as_copies, owners_of
from .signal import Batch, StatsColumns, stats_batch, warning_about_signal
from .threshold import add_to_histogram, empty_histogram
from .usage import DocumentsOfTokens
from .weights import counts_at, row_weights, warnings_about_weights

_MOSTLY_FORBIDDEN = (
    "In parts of the corpus, forbidden (--forbid) matches most of the text, and nothing is learned from a match. "
    "If that was not meant, narrow the pattern. To limit the length of tokens, use max_token_length."
)


class RowFacts(NamedTuple):
    """Arrays with a value for each row of a batch."""

    groups: np.ndarray
    weights: np.ndarray | None
    owners: np.ndarray
    # Counting fills in the size of each row, as the census measures it.
    sizes: np.ndarray


def entries_of(
    batch: Batch, facts: RowFacts, settings: CountSettings, is_scored: bool, seen: SeenWords
) -> Iterator[Words | Spans]:
    """A batch's pre-tokens with their cuts, or their spans by threshold level, in blocks of reused arrays.

    A word that was not scored has no cuts after its first byte.
    """
    batch = without_special_tokens(batch, settings.special_tokens)
    if settings.add_prefix_space:
        batch = with_prefix_spaces(batch)
    data, values, weight_of_row = batch.data, batch.values, facts.weights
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
    edge_rows = batch.rows[segment]
    edge_groups = facts.groups[edge_rows]
    edge_owners = as_copies(facts.owners, np.bincount(edge_rows, minlength=len(facts.owners)) > 1)[edge_rows]
    seen.start_batch(edges, len(data))
    # For the census, special tokens start no passage, or repeats between them would make a document large.
    measure, measured_rows = seen, edge_rows
    is_new_row = np.diff(batch.rows, prepend=-1) > 0
    if not is_new_row.all():
        row_starts = batch.starts[is_new_row]
        row, row_edges, _ = cut_ranges(row_starts, np.append(row_starts[1:], len(data)), PASSAGE_BYTES)
        measure, measured_rows = SeenWords(), batch.rows[is_new_row][row]
        measure.start_batch(row_edges, len(data))
    for block in settings.pretokens.blocks(data, batch.starts, batch.ends):
        if weight_of_row is not None:
            block, weights = _weighted(block, batch, weight_of_row)
        if measure is not seen:
            measure.look_at(data, Block(block.starts.copy(), block.ends.copy()), merge=True)
        merge = not is_scored and weight_of_row is None
        starts, ends, counts, documents = seen.look_at(data, block, merge=merge)
        if weight_of_row is not None:
            counts = weights
            documents *= np.minimum(weights, MAX_DOCUMENTS).astype(np.uint32)
        words_in_passages = np.diff(np.searchsorted(starts, edges), append=len(starts))
        groups = np.repeat(edge_groups, words_in_passages)
        if not settings.incremental:
            if is_scored:
                rule.open_pretokens(marks, data, values, starts, ends, settings.threshold)
            marks[starts] = 1
            owners = np.repeat(edge_owners, words_in_passages)
            yield Words.of(data, marks, starts, ends, counts, groups=groups, documents=documents, owners=owners)
        elif len(starts):
            rule.open_barriers(marks, data, values, starts, ends)
            levels[starts[0] : ends[-1]] = levels_of(marks[starts[0] : ends[-1]])
            yield from changes(Spans.of(data, starts, ends, counts, groups=groups), levels)
    facts.sizes[:] = np.bincount(measured_rows, measure.sizes, len(facts.sizes))


def _weighted(block: Block, batch: Batch, weight_of_row: np.ndarray) -> tuple[Block, np.ndarray]:
    """The pre-tokens that count at all, and how many times."""
    counts = counts_at(block.starts, batch, weight_of_row)
    counted = counts > 0
    return Block(block.starts[counted], block.ends[counted]), counts[counted]


def _row_offsets(rows: Rows, batch: Batch) -> np.ndarray:
    """Of a batch whose segments have not been cut."""
    return offsets_of(np.bincount(batch.rows, batch.ends - batch.starts, rows.table.num_rows).astype(np.int64))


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
    forbidden: Patterns = ()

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

    def documents_using(self, file: str, id_limit: int, left_out_groups: Collection[str], enough: int) -> np.ndarray:
        """In how many documents a tokenizer.json uses each id, up to `enough`. Weights count only if they are 0."""
        return self.documents_of_tokens(file, id_limit, left_out_groups, enough).totals()

    def documents_of_tokens(
        self, file: str, id_limit: int, left_out_groups: Collection[str], enough: int
    ) -> DocumentsOfTokens:
        encoding = Encoding(engine_for(file))
        parts = PerThread(lambda: DocumentsOfTokens(id_limit, enough))

        def add(rows: Rows, batch: Batch) -> None:
            owners = owners_of(batch.data, _row_offsets(rows, batch), rows.numbers)
            if self.names.weight is not None:
                owners[row_weights(rows, self.names.weight, batch.rows) == 0] = NOBODY
            if self.names.group is not None and left_out_groups:
                labels, label_of = group_labels(rows, self.names.group, batch.rows)
                owners[batch.rows[np.isin(labels, list(left_out_groups))[label_of]]] = NOBODY
            batch = without_matches(batch, self.forbidden, rows.numbers)
            data = gather_ranges(batch.data, batch.starts, batch.ends) if self.forbidden else batch.data
            parts.mine().add(encoding.encode_buffers(data, offsets_of(batch.ends - batch.starts)), batch.rows, owners)

        self._each("Counting each token's documents", add)
        total = DocumentsOfTokens(id_limit, enough)
        for part in parts.drain():
            total += part
        return total

    def count(self, settings: CountSettings, memory_budget: int) -> SpanCounts:
        groups, sizes, censuses, warnings = GroupNumbers(), Counter[int](), [Census.join([])], set[str]()
        lock, seen = threading.Lock(), PerThread(SeenWords)
        is_scored = self.names.signal is not None

        def add(rows: Rows, batch: Batch) -> None:
            weights = None if self.names.weight is None else row_weights(rows, self.names.weight, batch.rows)
            warnings.update(self._check(rows, batch, weights, settings))
            offsets = _row_offsets(rows, batch)
            owners = owners_of(batch.data, offsets, rows.numbers)
            facts = RowFacts(np.zeros(len(owners), np.uint32), weights, owners, np.zeros(len(owners), np.int64))
            if self.names.group is not None:
                labels, label_of = group_labels(rows, self.names.group, batch.rows)
                with lock:
                    facts.groups[batch.rows] = groups.numbers(labels)[label_of]
            weighted_bytes = np.ceil(np.diff(offsets) * (1 if weights is None else weights))
            group_bytes = np.bincount(facts.groups, weighted_bytes)
            with lock:
                sizes.update({group: int(group_bytes[group]) for group in np.flatnonzero(group_bytes).tolist()})
                if weights is not None:
                    check_weighted_bytes(sizes.total())

            kept = without_matches(batch, self.forbidden, rows.numbers)
            if self.forbidden and 2 * (kept.ends - kept.starts).sum() < len(batch.data) and not rows.numbers.any():
                warnings.add(_MOSTLY_FORBIDDEN)
            for entries in entries_of(kept, facts, settings, is_scored, seen.mine()):
                stop_if_abandoned()
                tally.add(entries)
            if not settings.incremental:
                census = Census.of(facts.groups, owners, rows.numbers >= 0, facts.sizes, weighted_bytes)
                with lock:
                    censuses.append(census)
                    # Waiting until there is as much again keeps the time linear.
                    if sum(map(len, censuses[1:])) > len(censuses[0]):
                        censuses[:] = [Census.join(censuses)]

        with Tally(memory_budget, self.threads) as tally:
            documents, size, skipped = self._each("Counting spans" if is_scored else "Counting words", add)
            origin = with_counting_warnings(self.corpus.origin(), warnings)
            counts = SpanCounts(settings, Entries.join([]), (), documents, size, skipped, 1, memory_budget, origin)
            by_label = {label: sizes[number] for number, label in enumerate(groups.labels or [""])}
            counts = replace(counts, census=Census.join(censuses))
            return with_totals(counts, tally.totals(), groups.labels, by_label, self.threads)

    def _check(self, rows: Rows, batch: Batch, weights: np.ndarray | None, settings: CountSettings) -> Iterator[str]:
        """Gives warnings, and raises errors."""
        if self.is_foreign and not rows.first_row:
            yield from filter(None, [warning_about_signal(batch, str(self.names.signal))])
        if weights is not None:
            yield from warnings_about_weights(rows, str(self.names.weight), batch, weights, settings.add_prefix_space)
        if not self.is_normalized:
            check_normalized(rows, batch, settings)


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
