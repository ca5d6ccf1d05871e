"""The two passes over a stats dataset: one for the threshold, one for the counts."""

import threading
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.jit import cut_ranges
from ..core.parallel import PerThread, imap, stop_if_abandoned
from ..core.progress import Progress
from ..corpus.batches import Batch, StatsColumns, group_labels, stats_batch
from ..corpus.provenance import add_accounts
from ..corpus.source import Rows, Source
from ..corpus.weights import counts_at, doubts_about_word_table, row_weights
from ..tokenizer.pretokens import Block
from ..tokenizer.tokens import CONTINUES
from .budget import Tally
from .constraints import Constraint
from .counts import CountSettings, GroupNumbers, SpanCounts, with_totals
from .entries import BELOW_GROUP, GROUP_SHIFT, NO_CUTS, Entries
from .levels import changes, levels_of
from .plausibility import doubt_about_signal
from .preparing import check_normalized, with_prefix_spaces, without_special_tokens
from .spread import DOCUMENT_BYTES, SeenWords
from .threshold import add_to_histogram, empty_histogram


def entries_of(
    batch: Batch,
    tag_of_row: np.ndarray | None,
    weight_of_row: np.ndarray | None,
    settings: CountSettings,
    is_scored: bool,
    seen: SeenWords,
) -> Iterator[Entries]:
    """A batch's pre-tokens with their cuts, or their spans by threshold level, in blocks of reused arrays.

    A word that was not scored has no cuts after its first byte.
    """
    batch = without_special_tokens(batch, settings.special_tokens)
    if settings.add_prefix_space:
        batch = with_prefix_spaces(batch)
    data, values, rule = batch.data, batch.values, Constraint(settings.constraint, settings.margin)
    if not is_scored:
        marks = np.zeros(len(data), np.uint8)
    else:
        marks = rule.bars(values) if settings.incremental else rule.cuts(values, settings.threshold)
    if settings.superwords and is_scored:
        rule.open_words(marks, data, values, settings.threshold, as_bars=settings.incremental)
    levels = np.empty(len(values) if settings.incremental else 0, np.uint16)
    stretch, edges, _ = cut_ranges(batch.starts, batch.ends, DOCUMENT_BYTES)
    edge_tags = np.zeros(len(edges), np.uint32) if tag_of_row is None else tag_of_row[batch.rows[stretch]]
    seen.start_batch(edges, len(data))
    for block in settings.pretokens.blocks(data, batch.starts, batch.ends):
        if weight_of_row is not None:
            block, weights = _weighted(block, batch, weight_of_row, settings)
        merge = not is_scored and weight_of_row is None
        starts, ends, opens, counts, documents = seen.look_at(data, block, merge=merge)
        if weight_of_row is not None:
            counts = weights
            documents *= np.minimum(weights, BELOW_GROUP).astype(np.uint32)
        tags = np.repeat(edge_tags, np.diff(np.searchsorted(starts, edges), append=len(starts)))
        if not settings.incremental:
            if is_scored:
                rule.open_pretokens(marks, data, values, starts, ends, settings.threshold)
            marks[starts] = opens
            tags += documents
            yield Entries(data, marks, starts, ends, tags, counts)
        elif len(starts):
            tags[~opens] |= CONTINUES
            rule.open_bars(marks, data, values, starts, ends)
            levels[starts[0] : ends[-1]] = levels_of(marks[starts[0] : ends[-1]])
            yield from changes(Entries(data, NO_CUTS, starts, ends, tags, counts), levels)


def _weighted(
    block: Block, batch: Batch, weight_of_row: np.ndarray, settings: CountSettings
) -> tuple[Block, np.ndarray]:
    """The pre-tokens that count at all, and how many times."""
    counts = counts_at(block.starts, batch, weight_of_row)
    starts, ends, opens, counts = (array[counts > 0] for array in (*block, counts))
    # A row that is one word stands for that word inside a text, and not for a text that opens with it.
    stretch = np.searchsorted(batch.starts, starts, "right") - 1
    is_whole_row = (starts == batch.starts[stretch]) & (ends == batch.ends[stretch])
    opens[is_whole_row] = settings.pretokens.would_open(batch.data, starts[is_whole_row], ends[is_whole_row])
    return Block(starts, ends, opens), counts


def with_counting_warnings(provenance: dict[str, Any], messages: Collection[str]) -> dict[str, Any]:
    """They go in the account, which reaches the driver of a cluster, the summary and the card."""
    if not messages:
        return provenance
    return provenance | {"reading": add_accounts(provenance.get("reading", {}), {"counting_warnings": messages})}


@dataclass(frozen=True)
class Passes:
    """Passes over a source on this machine's threads."""

    source: Source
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
            documents = np.count_nonzero(np.diff(batch.rows, prepend=-1))
            return np.array([documents, len(batch.data), rows.table.num_rows - documents, rows.input_bytes])

        totals = np.zeros(4, np.int64)
        with self.progress.stage(stage, self.source.total_bytes) as advance:
            for sizes in imap(run, self.source.read(self.names.columns), self.threads, results_are_small=True):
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

        self._each("Finding the threshold", add)
        parts = histograms.drain()
        total = next(parts, empty_histogram(within))
        for part in parts:
            total += part
        return total

    def count(self, settings: CountSettings, memory_budget: int) -> SpanCounts:
        groups, lock, is_scored = GroupNumbers(), threading.Lock(), self.names.signal is not None

        doubts, seen = set[str](), PerThread(SeenWords)

        def add(rows: Rows, batch: Batch) -> None:
            weight_of_row = None if self.names.weight is None else row_weights(rows, self.names.weight, batch.rows)
            if rows.first_row == 0:
                if self.is_foreign and (doubt := doubt_about_signal(batch, str(self.names.signal))):
                    doubts.add(doubt)
                if weight_of_row is not None:
                    doubts.update(doubts_about_word_table(batch, weight_of_row, settings.add_prefix_space))
            if not self.is_normalized:
                check_normalized(rows, batch, settings)
            tag_of_row = None
            if self.names.group is not None:
                labels, label_of = group_labels(rows, self.names.group, batch.rows)
                tag_of_row = np.zeros(rows.table.num_rows, np.uint32)
                with lock:
                    tag_of_row[batch.rows] = groups.numbers(labels)[label_of] << GROUP_SHIFT
            for entries in entries_of(batch, tag_of_row, weight_of_row, settings, is_scored, seen.mine()):
                stop_if_abandoned()
                tally.add(entries)

        with Tally(memory_budget, self.threads) as tally:
            facts = self._each("Counting spans" if is_scored else "Counting words", add)
            provenance = with_counting_warnings(self.source.provenance(), doubts)
            counts = SpanCounts(settings, Entries.join([]), (), *facts, 1, memory_budget, provenance)
            return with_totals(counts, tally.totals(), groups.labels, self.threads)
