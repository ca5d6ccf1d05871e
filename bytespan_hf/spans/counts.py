"""What a pass over a corpus leaves behind."""

import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import ByteSpanError, warn
from ..core.limits import MAX_GROUPS, MAX_PRETOKEN_BYTES, MAX_WEIGHTED_BYTES
from ..core.output import atomic_file, plural
from ..core.paths import PathLike
from ..core.storage import damaged, load_arrays, save_arrays
from ..corpus.files.file import File
from ..corpus.origin import Origin, joint_origin
from ..tokenizer.pipeline import Pipeline
from .budget import DEFAULT_BUDGET, MIN_BUDGET, Tally
from .census import COLUMNS, Census, Exemptions
from .documents import with_bits_as_documents
from .entries import NO_CUTS, NO_OWNERS, Entries, Spans, Words, sort_order
from .floors import Sample, Thinner, floor_that_keeps_all, group_scales
from .levels import LEVELS
from .owners import KIND, NOBODY, SEVERAL, SHORT, as_copies
from .table import CountTable

FORMAT_VERSION = 5
_FORMAT = "span counts"
_ARRAYS = {"data": np.uint8, "cuts": np.uint8, "lengths": np.uint16, "tags": np.uint32, "counts": np.int64}
# Format version 5 added these.
_LATER_ARRAYS = {"owners": np.uint32, "census": np.int64}
_FACTS = ("documents", "bytes", "skipped", "floor", "memory_budget")
# Pruning's default in each release, from the oldest.
_DEFAULT_PATTERNS = ("gpt2", "words", "general")
# As `counting.Passes.documents_using`.
DocumentsUsing = Callable[[str, int, Collection[str], int], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class CountSettings(Pipeline):
    """The trainer's settings that shape counts: its pipeline, and how the signal cuts."""

    signal: str
    constraint: str
    margin: float
    # Counts for the incremental method cover every threshold.
    incremental: bool
    threshold: float | None
    balance_by: str | None
    # Counts of weighted rows can be added to others.
    weight_column: str | None = field(default=None, compare=False)
    # What the threshold was taken from, unless it was given.
    threshold_percentile: float | None = field(default=None, compare=False)
    # Whether the user left the pattern to us.
    pattern_is_default: bool = field(default=False, compare=False)
    # A hash of each forbidden pattern whose matches were left out. The patterns may spell the secrets themselves.
    forbidden: tuple[str, ...] = field(default=(), compare=False)

    def first_difference(self, other: "CountSettings") -> tuple[str, object, object] | None:
        """The name of a setting that shapes counts and differs, with its value here and in the other."""
        for setting in fields(self):
            ours = getattr(self, setting.name)
            theirs = getattr(other, setting.name)
            if setting.compare and ours != theirs:
                return setting.name, ours, theirs
        return None

    def yields_to(self, other: "CountSettings") -> bool:
        """Whether these counts can be cut again for the other's pattern, which was the default before theirs."""
        if self.incremental or not self.pattern_is_default or self.pre_tokenizer not in _DEFAULT_PATTERNS:
            return False
        older = _DEFAULT_PATTERNS[: _DEFAULT_PATTERNS.index(self.pre_tokenizer)]
        return other.pre_tokenizer in older and other.superwords == self.superwords


@dataclass(frozen=True, eq=False, repr=False)
class SpanCounts:
    """How often each word was cut into spans in each way. Counts can be saved, loaded, and added with `+` or `sum`.

    They come from the trainer's `count` methods, and go to its `train_from_counts`.

    Attributes:
        settings: The trainer's settings that shaped them.
        groups: The labels of `balance_by` or of the sources, sorted.
        documents, bytes: How much text was counted.
        skipped: How many rows were null or empty.
        floor: 1, unless the table, or one that was added to it, was thinned to fit the memory budget. Entries that
            were seen fewer times than this may then be missing.

    >>> from datasets import Dataset
    >>> from bytespan_hf import ByteSpanTrainer
    >>> trainer = ByteSpanTrainer(threshold=1.5, show_progress=False)
    >>> shard = Dataset.from_dict({"text": ["undo"], "surprisal": [[5, 2, 4, 3]]})
    >>> trainer.count(shard).save("shard.counts")
    >>> (SpanCounts.load("shard.counts") + trainer.count(shard)).documents
    2
    """

    settings: CountSettings
    # `Words`, or `Spans` for the incremental method.
    entries: Entries
    # The labels of `balance_by` or of the sources, sorted; an entry's group is an index into them.
    groups: tuple[str, ...]
    documents: int
    bytes: int
    # Null and empty rows.
    skipped: int
    floor: int = 1
    memory_budget: int = DEFAULT_BUDGET
    origin: Origin = field(default_factory=Origin)
    # Only inside training, where `entries` may have no cuts: those of a sample of the text.
    sample: Words | None = None
    # Only inside training with `min_documents`, while the corpus is open.
    documents_using: DocumentsUsing | None = field(default=None, kw_only=True)
    # The next two are empty in counts from before format version 4.
    # Each group's floor, as `floors.Sample` has it.
    group_floors: tuple[int, ...] = ()
    # The bytes of each group, or of "" if there are none, with the rows' weights.
    group_bytes: tuple[tuple[str, int], ...] = ()
    # It is empty for the incremental method.
    census: Census = field(default_factory=lambda: Census.join([]))

    @property
    def kept(self) -> Sample:
        """The entries as words, with their floors."""
        return Sample(Words.view(self.entries), np.array(self.group_floors or [self.floor] * max(len(self.groups), 1)))

    @property
    def group_sizes(self) -> dict[str, int]:
        """`group_bytes`, in the order of the groups, and estimated if they were not stored."""
        labels = self.groups or ("",)
        if self.group_bytes:
            stored = dict(self.group_bytes)
            return {label: stored.get(label, 0) for label in labels}
        sizes = np.bincount(self.entries.groups, self.kept.occurrences * self.entries.lengths, len(labels))
        return dict(zip(labels, map(int, sizes), strict=True))

    @cached_property
    def exemptions(self) -> Exemptions:
        return Exemptions.find(self.census, self.kept)

    @property
    def threshold(self) -> float | None:
        """The threshold that the spans were cut with, if they needed one."""
        return self.settings.threshold

    def summary(self) -> str:
        """What was read, what was left out, and which text pruning's rule on single documents would not protect."""
        return "\n".join([*self.describe_reading(), *self.exemptions.describe()])

    def describe_reading(self) -> list[str]:
        parts = [f"Counted {plural(self.documents, 'document')}, {self.bytes:,} bytes."]
        if self.sample is not None:
            parts.append(f"Scored a sample of {(self.origin.scored_bytes or 0) / 1e6:,.1f} MB.")
        if self.skipped:
            parts.append(f"Skipped {self.skipped:,} null or empty rows.")
        if self.threshold is not None:
            parts.append(f"Threshold: {self.threshold:.3g}.")
        if self.floor > self.kept.floors.max():
            estimates = "too low" if self.settings.incremental else "estimates"
            parts.append(
                f"Some of the added counts were thinned to fit the memory budget, so entries seen under {self.floor:,} "
                f"times in all may be missing, and the counts of those that were rare in a shard are {estimates}."
            )
        elif self.floor > 1:
            parts.append(f"To fit the memory budget, entries seen under {self.floor:,} times were thinned.")
        return [*self.origin.describe(), " ".join(parts)]

    def __len__(self) -> int:
        return len(self.entries)

    def __repr__(self) -> str:
        return f"SpanCounts({len(self):,} entries from {self.documents:,} documents, {self.settings})"

    def __add__(self, other: "SpanCounts") -> "SpanCounts":
        return add_counts([self, other]) if isinstance(other, SpanCounts) else NotImplemented

    def __radd__(self, other: int) -> "SpanCounts":
        return self if other == 0 else NotImplemented  # Lets `sum` start.

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SpanCounts):
            return NotImplemented
        names = ("settings", "groups", "documents", "bytes", "floor")
        if any(getattr(self, name) != getattr(other, name) for name in names):
            return False
        ours, theirs = self._arrays(), other._arrays()
        return all(np.array_equal(ours[name], theirs[name]) for name in _ARRAYS)

    def _arrays(self) -> dict[str, np.ndarray]:
        """The entries in a fixed order, so that equal counts give equal files."""
        columns = {"data": self.entries.strings(), "tags": self.entries.tags}
        if len(self.entries.cuts):
            columns["cuts"] = self.entries.strings(cuts=True)
        entries = self.entries.take(sort_order(columns)).pack()
        arrays = {name: getattr(entries, name).astype(kind, copy=False) for name, kind in _ARRAYS.items()}
        return arrays | {
            "cuts": np.packbits(entries.cuts),
            "owners": entries.owners,
            "census": self.census.table.ravel(),
        }

    def save(self, path: PathLike) -> None:
        """Write one file, whole or not at all.

        It holds the words of the text, secrets and all, so keep it as private as the text.

        Args:
            path: The file. In a folder, counts are found by the ending ".counts".

        Raises:
            ByteSpanError: If it cannot be written.
        """
        header = {name: getattr(self, name) for name in (*_FACTS, "groups", "group_floors", "group_bytes")}
        header |= {"settings": asdict(self.settings), "provenance": self.origin.as_json()}
        with atomic_file(path) as temporary:
            save_arrays(temporary, _FORMAT, FORMAT_VERSION, header, self._arrays())

    @classmethod
    def load(cls, path: PathLike) -> "SpanCounts":
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The file.

        Returns:
            The counts.

        Raises:
            ByteSpanError: If the file is missing or damaged, or a later release wrote it.
        """
        header, arrays = load_arrays(path, _FORMAT, FORMAT_VERSION, _ARRAYS, _LATER_ARRAYS)
        try:
            stored = header["settings"]
            lists = {name: tuple(stored.get(name, ())) for name in ("special_tokens", "forbidden")}
            settings = CountSettings(**stored | lists)
            settings.pretokens.component()
            settings.normalizer_component()
            facts: dict[str, Any] = {name: int(header[name]) for name in _FACTS}
            groups = tuple(map(str, header["groups"]))
            origin = Origin.from_json(header["provenance"])
            facts["group_floors"] = tuple(map(int, header.get("group_floors", ())))
            facts["group_bytes"] = tuple((str(label), int(size)) for label, size in header.get("group_bytes", ()))
        except Exception as error:  # What `tokenizers` raises for a part that it cannot read.
            raise damaged(path, f"its settings cannot be read ({error!r})") from None
        floors_are_possible = all(1 <= floor < 2**62 for floor in (facts["floor"], *facts["group_floors"]))
        floors_are_possible &= len(facts["group_floors"]) in (0, max(len(groups), 1))
        if not floors_are_possible or facts["memory_budget"] < MIN_BUDGET:
            raise damaged(path, "its floor or memory budget is impossible")
        entries = _checked_entries(path, arrays, settings, len(groups))
        if header["format_version"] == 1 and not settings.incremental:
            entries = with_bits_as_documents(Words.view(entries))
        if header["format_version"] == 3 and settings.incremental and _had_two_forms(settings):
            warn(
                f"{path} was counted by version 0.2, for a file in which a word after punctuation or a line end has "
                "the prefix. It trains, but such words will take more tokens than they need to. Count the text again."
            )
        counts = cls(settings, _in_one_form(entries), groups, origin=origin, **facts)
        return replace(counts, census=_checked_census(path, arrays.get("census"), counts))


def _had_two_forms(settings: CountSettings) -> bool:
    """Whether format version 3 counted a word apart where it followed punctuation, a digit or a line end."""
    return settings.pretokens.pattern == "general" and settings.continuing_subword_prefix != ""


def _in_one_form(words: Entries) -> Entries:
    """Add up a word's two forms. The second was stored with no cut at its first byte."""
    if not len(words.cuts) or words.cuts[words.starts].all():
        return words
    cuts = words.cuts.copy()
    cuts[words.starts] = 1
    table = CountTable(len(words))
    table.add(replace(words, cuts=cuts))
    return table.entries()


def load_counts(file: File) -> SpanCounts:
    """From a file that the reader has found, which may be in an archive or on another machine."""
    if file.is_local:
        return SpanCounts.load(file.path)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, file.base_name)
        copy.write_bytes(file.read())
        return SpanCounts.load(copy)


def _checked_entries(path: PathLike, arrays: dict[str, np.ndarray], settings: CountSettings, groups: int) -> Entries:
    incremental = settings.incremental
    data, bits, lengths, tags, counts = (arrays[name] for name in _ARRAYS)
    cut_bytes = 0 if incremental else (len(data) + 7) // 8
    if not len(lengths) == len(tags) == len(counts) or lengths.sum() != len(data) or len(bits) != cut_bytes:
        raise damaged(path, "its arrays differ in length")
    cuts = NO_CUTS if incremental else np.unpackbits(bits, count=len(data))
    # Of a word in earlier counts, it is not known whose it is.
    owners = NO_OWNERS if incremental else arrays.get("owners", np.full(len(counts), SEVERAL, np.uint32))
    if not incremental and (len(owners) != len(counts) or (owners == NOBODY).any()):
        raise damaged(path, "a word has no owner")
    entries = Entries.packed(data, cuts, lengths.astype(np.int64), tags, counts, owners)
    wrong = (lengths < 1) | (lengths > MAX_PRETOKEN_BYTES) | (entries.groups >= max(groups, 1))
    if incremental:
        wrong |= Spans.view(entries).levels >= LEVELS
    elif not wrong.any():
        wrong = counts < 1
        if not _had_two_forms(settings):
            wrong |= cuts[entries.starts] == 0
    if wrong.any():
        raise damaged(path, f"entry {wrong.argmax()} is impossible")
    return entries


def _checked_census(path: PathLike, stored: np.ndarray | None, counts: SpanCounts) -> Census:
    if stored is None:
        return counts.census if counts.settings.incremental else Census.unchecked(list(counts.group_sizes.values()))
    census = Census(stored[: len(stored) // COLUMNS * COLUMNS].reshape(-1, COLUMNS))
    if len(stored) % COLUMNS or (stored < 0).any() or (census.groups >= max(len(counts.groups), 1)).any():
        raise damaged(path, "its list of large documents is impossible")
    return census


def add_counts(parts: Iterable[SpanCounts]) -> SpanCounts:
    """The sum of one or more tables, which are read one at a time."""
    parts = iter(parts)
    first = next(parts)
    second = next(parts, None)
    if second is None:
        return first
    with Tally(first.memory_budget) as tally:
        labels = GroupNumbers()
        sizes = Counter[str]()
        origin = replace(first.origin, reading={})
        total = replace(first, documents=0, bytes=0, skipped=0, floor=1, origin=origin, census=Census.join([]))
        is_mixed = False
        for part in chain([first, second], parts):
            if total.settings.yields_to(part.settings):
                total = _relabelled(total, part.settings.pre_tokenizer)
                is_mixed = True
            elif part.settings.yields_to(total.settings):
                part = _relabelled(part, total.settings.pre_tokenizer)
                is_mixed = True
            had_text = total.bytes > 0
            total = _add_facts(total, part)
            if had_text and part.bytes and bool(labels.labels) != bool(part.groups):
                raise ByteSpanError(
                    "These counts cannot be added: only some of them have groups. Give each a label, as in "
                    'train({"web": "web.counts", ...}), or with a flag for each (--group web=web.counts).'
                )
            sizes.update(part.group_sizes)
            check_weighted_bytes(sizes.total())
            entries, census = _estimates(part), part.census
            if part.groups:
                numbers = labels.numbers(part.groups)
                entries, census = entries.regrouped(numbers), census.regrouped(numbers)
            tally.add(entries)
            total = replace(total, census=Census.join([total.census, census]))
        total = with_totals(total, tally.totals(), labels.labels, sizes)
    return cut_again(total, total.settings.pre_tokenizer) if is_mixed else total


def _estimates(counts: SpanCounts) -> Entries:
    """The entries, with each word that was kept by chance counted as all that it stands for."""
    if counts.floor == 1 or counts.settings.incremental:
        return counts.entries
    words, occurrences = counts.kept.words, counts.kept.occurrences
    return replace(words.with_documents(words.documents * (occurrences / words.counts)), counts=occurrences)


def check_weighted_bytes(size: int) -> None:
    if size > MAX_WEIGHTED_BYTES:
        raise ByteSpanError(
            f"With the weights of weight_column, the text counts as over {MAX_WEIGHTED_BYTES:.1e} bytes, which is more "
            "than can be counted. Divide all of the weights by the same number."
        )


def as_group(counts: SpanCounts, label: str) -> SpanCounts:
    """Counts with no groups become those of one."""
    if counts.groups not in ((), (label,)):
        raise ByteSpanError(f"The counts for {label!r} have groups of their own. Give them without a label.")
    return replace(counts, groups=(label,), group_bytes=((label, sum(counts.group_sizes.values())),))


def _relabelled(counts: SpanCounts, pattern: str) -> SpanCounts:
    return replace(counts, settings=replace(counts.settings, pre_tokenizer=pattern))


def cut_again(counts: SpanCounts, pattern: str) -> SpanCounts:
    """Cut the words by an earlier default pattern. That is near what it makes of the text: pieces are not rejoined."""
    warn(
        f'Counts with the default pattern were cut again to match pre_tokenizer="{pattern}", an earlier default, and '
        "the result has that pattern. For the best tokenizer, count all of the text again with one pattern."
    )
    counts = _relabelled(counts, pattern)
    words = Words.view(_estimates(counts)).pack()
    words = replace(words, owners=as_copies(words.owners, words.owners & KIND == SHORT))
    cuts = words.cuts.copy()
    with Tally(counts.memory_budget) as tally:
        for starts, ends in counts.settings.pretokens.blocks(words.data, words.starts, words.ends):
            word = np.searchsorted(words.starts, starts, "right") - 1
            cuts[starts] = 1
            if counts.settings.constraint != "global":
                cuts[starts[(words.data[starts] == ord(" ")) & (ends - starts > 1)] + 1] = 0
            tally.add(replace(words.take(word), cuts=cuts, starts=starts, ends=ends))
        return with_totals(counts, tally.totals(), counts.groups, counts.group_sizes)


def _add_facts(total: SpanCounts, part: SpanCounts) -> SpanCounts:
    difference = total.settings.first_difference(part.settings)
    if difference is not None:
        name, ours, theirs = difference
        fix = "Find one threshold and give it to every shard" if name == "threshold" else "Count them again alike"
        raise ByteSpanError(f"These counts cannot be added: one has {name}={ours!r}, another {theirs!r}. {fix}.")
    same_percentile = total.settings.threshold_percentile == part.settings.threshold_percentile
    settings = replace(
        total.settings,
        threshold_percentile=total.settings.threshold_percentile if same_percentile else None,
        weight_column=total.settings.weight_column or part.settings.weight_column,
        pattern_is_default=total.settings.pattern_is_default and part.settings.pattern_is_default,
        forbidden=tuple(each for each in total.settings.forbidden if each in part.settings.forbidden),
    )
    return replace(
        total,
        settings=settings,
        documents=total.documents + part.documents,
        bytes=total.bytes + part.bytes,
        skipped=total.skipped + part.skipped,
        # An entry may have lost up to one less than the floor in each part.
        floor=total.floor + part.floor - 1,
        memory_budget=max(total.memory_budget, part.memory_budget),
        origin=joint_origin([total.origin, part.origin]),
    )


def with_totals(
    counts: SpanCounts, totals: Iterator[Entries], labels: Sequence[str], sizes: Mapping[str, int], threads: int = 1
) -> SpanCounts:
    """Finish counts: fit the totals into the budget, and number their groups in the labels' sorted order.

    `sizes` has each label's weighted bytes.
    """
    groups, census = tuple(sorted(labels)), counts.census
    if groups:
        rank = {label: index for index, label in enumerate(groups)}
        new_numbers = np.array([rank[label] for label in labels])
        totals = (entries.regrouped(new_numbers) for entries in totals)
        census = census.regrouped(new_numbers)
    group_bytes = {label: sizes.get(label, 0) for label in groups or ("",)}
    scales = group_scales(list(group_bytes.values()))
    thinner = Thinner(
        # The finished table gets a quarter of the budget, and the rest is working room.
        counts.memory_budget // 4,
        scales,
        floor_that_keeps_all(scales),
        # Shards must keep different rare words, or their sum would lack every word that is rare in each of them.
        salt=1 + counts.bytes + (counts.documents << 40),
        incremental=counts.settings.incremental,
    )
    entries, floors = thinner.thin(totals, threads)
    return replace(
        counts,
        entries=entries,
        groups=groups,
        floor=counts.floor + int(floors.max()) - 1,
        group_floors=tuple(floors.tolist()),
        group_bytes=tuple(group_bytes.items()),
        census=Census.join([census]),
    )


class GroupNumbers:
    """Numbers labels in the order that they are met."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    @property
    def labels(self) -> list[str]:
        return list(self._numbers)

    def numbers(self, labels: Sequence[str]) -> np.ndarray:
        numbers = [self._numbers.setdefault(label, len(self._numbers)) for label in labels]
        if len(self._numbers) > MAX_GROUPS:
            raise ByteSpanError(
                f"balance_by has over {MAX_GROUPS:,} distinct labels. Name a column of groups, such as languages."
            )
        return np.array(numbers, np.uint32)
