"""Text in, a stats dataset out."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import pyarrow as pa

from ..core.errors import ByteSpanError, require_extra
from ..core.output import printable
from ..core.parallel import thread_count
from ..core.progress import Progress
from ..corpus.fields import TextColumn, require_text
from ..corpus.inputs import NamedColumns, as_source
from ..corpus.provenance import describe_account, mark_description, read_provenance
from ..corpus.source import RaySource, Rows, Source, normalized, normalized_table, repeatable
from ..corpus.subsets import CheckedCorpus, build_dataset, precheck, with_features
from ..tokenizer.normalizer import Normalize, describe_normalizer
from .base import ByteLM, check_signals
from .crossfit import CrossFitLM
from .loading import as_lm
from .shards import ShardFolder
from .signals import score_each, score_rows, stats_provenance, stats_schema


def score_dataset(
    dataset: Any,
    lm: ByteLM | str | os.PathLike[str],
    signals: str | Sequence[str] = ("surprisal",),
    *,
    text_column: TextColumn = None,
    errors: str = "strict",
    output: str | os.PathLike[str] | None = None,
    subfolder: str | None = None,
    normalizer: Any = None,
    show_progress: bool = True,
    num_threads: int | None = None,
) -> Any:
    """Add a column for each signal, with one float32 in nats for each UTF-8 byte of the text.

    Every row and column is kept; the text column is named "text" in the result, and a null row gets empty lists.

    Args:
        dataset: A Dataset or an iterable of strings gives a Dataset, and a DatasetDict a DatasetDict.
            An IterableDataset gives one that is scored as it is read, and a Ray dataset one that
            is scored on its cluster, unless `output` is set.
        lm: A model, or a folder or Hub name for `load_lm`, with its `subfolder` if it has one.
        signals: Any of "surprisal", "entropy", "space_surprisal" and "eos_surprisal".
        text_column, errors: As in `read_files`. Text that is joined from several fields is added as "text".
        output: A folder to stream Parquet shards to. After an interruption, the same call goes on from the last one.
        normalizer: The one that the trainer will have. The result holds the normalized text, and the signals of that.

    >>> from bytespan_hf import NgramLM
    >>> lm = NgramLM.fit(["one café, two cafés"], show_progress=False)
    >>> stats = score_dataset(["café"], lm, signals=["surprisal", "entropy"], show_progress=False)
    >>> stats.column_names, len(stats[0]["surprisal"])
    (['text', 'surprisal', 'entropy'], 5)
    """
    from datasets import Dataset, DatasetDict, IterableDataset, IterableDatasetDict

    signals = check_signals(signals)
    thread_count(num_threads)
    if isinstance(lm, ByteLM) and subfolder is not None:
        raise ByteSpanError("subfolder applies only when lm is a folder or a Hub name. Omit it.")

    normalize, progress = _normalize_with(normalizer), Progress.shown(show_progress)
    scorer = _DatasetScorer(as_lm(lm, subfolder), signals, text_column, errors, normalize, num_threads, progress)
    if not isinstance(dataset, DatasetDict | IterableDatasetDict):
        split = getattr(dataset, "split", None) if isinstance(dataset, Dataset | IterableDataset) else None
        return scorer.score(dataset, None if output is None else ShardFolder(output, split))
    folders = {name: None if output is None else ShardFolder(Path(output, str(name)), name) for name in dataset}
    kind = type(dataset) if output is None else DatasetDict
    return kind({name: scorer.score(split, folders[name]) for name, split in dataset.items()})


def score_files(
    files: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    output: str | os.PathLike[str],
    lm: ByteLM | str | os.PathLike[str] | None = None,
    signals: str | Sequence[str] = ("surprisal",),
    *,
    normalizer: Any = None,
    shard_bytes: int | None = None,
    ray_address: str | None = None,
    show_progress: bool = True,
    num_threads: int | None = None,
    **reading: Any,
) -> str:
    """Score files into a folder of Parquet shards, and return a summary. Empty rows are left out.

    Without `lm`, two n-gram models are each fitted on half of the text and score the other half. After an
    interruption, the same call goes on from the last shard. The other keywords are those of `read_files`.

    >>> _ = Path("corpus.txt").write_text("one café, two cafés", encoding="utf-8")
    >>> print(score_files("corpus.txt", "stats", signals="entropy", show_progress=False))
    Read 1 file as plain text.
    Documents: 1 (21 bytes)
    Shards: 1 in stats
    """
    from ..corpus.files.source import as_paths, read_files

    signals, folder, progress = (
        check_signals(signals),
        ShardFolder(output, reading.get("split")),
        Progress.shown(show_progress),
    )
    reading["exclude"] = [*as_paths(reading.get("exclude"), "Files to exclude"), Path(output)]
    source, earlier = (
        _to_score(read_files(files, **reading), _normalize_with(normalizer), signals),
        folder.totals.shards,
    )
    model = None if lm is None else as_lm(lm)
    with ExitStack() as stack:
        if ray_address is not None:
            require_extra("ray", "ray")
            from ..corpus.cluster import connected

            stack.enter_context(connected(ray_address, show_progress))
        corpus = precheck(stack.enter_context(repeatable(source)), digest=True, progress=progress)
        model = model or CrossFitLM.fit(corpus.source, progress=progress, num_threads=num_threads)
        if ray_address is not None:
            from .cluster import pooled

            model = stack.enter_context(pooled(model))
        options: dict[str, Any] = {"shard_bytes": shard_bytes, "num_threads": num_threads, "progress": progress}
        folder.fill(corpus, model, signals, stats_schema(corpus.schema, signals), skip_empty=True, **options)

    bits = f", {folder.bits_per_byte():.3f} bits per byte" if "surprisal" in signals else ""
    lines = describe_account(source.provenance())
    lines += [f"Documents: {corpus.rows - corpus.empty_rows:,} ({corpus.bytes:,} bytes{bits})"]
    lines += [f"Empty rows skipped: {corpus.empty_rows:,}"] if corpus.empty_rows else []
    kept = f" ({earlier:,} from an earlier run)" if earlier else ""
    return "\n".join([*lines, f"Shards: {folder.totals.shards:,}{kept} in {printable(os.fspath(output))}"])


def _normalize_with(normalizer: Any) -> Normalize | None:
    return Normalize(description) if (description := describe_normalizer(normalizer)) else None


def _to_score(source: Source, normalize: Normalize | None, signals: Sequence[str]) -> Source:
    stale = [column for column in source.signals if column not in signals]
    if normalize and stale:
        raise ByteSpanError(
            f"A normalizer moves bytes, so the column {stale[0]!r} would no longer fit the text. "
            "Remove it, or add it to the signals to be scored."
        )
    return normalized(source, normalize)


@dataclass(frozen=True)
class _DatasetScorer:
    lm: ByteLM
    signals: tuple[str, ...]
    text_column: TextColumn
    errors: str
    normalize: Normalize | None
    num_threads: int | None
    progress: Progress

    def score(self, dataset: Any, folder: ShardFolder | None) -> Any:
        from datasets import Dataset, DatasetInfo, IterableDataset

        is_dataset = isinstance(dataset, Dataset | IterableDataset)
        if isinstance(dataset, IterableDataset) and folder is None:
            return self._score_lazily(dataset)

        named = as_source(dataset, self.text_column, self.errors)
        features = self._features(dataset, named) if is_dataset else {}
        source, lm = _to_score(named, self.normalize, self.signals), self.lm
        if on_ray := isinstance(source, RaySource):
            from .cluster import pooled, score_on_ray

            if folder is None:
                return score_on_ray(source, source.columns, lm, self.signals)
            # Its pipeline runs once, to the end, before the model's actors take the cores that it needs.
            source.repeatable = False
        with ExitStack() as stack:
            source = stack.enter_context(repeatable(source))
            corpus = precheck(source, digest=folder is not None, progress=self.progress)
            if on_ray:
                lm = stack.enter_context(pooled(lm))
            schema = with_features(stats_schema(corpus.schema, self.signals), features)
            info = dataset.info.copy() if is_dataset else DatasetInfo()
            info.features = None
            info.description = self._description(dataset, source.provenance())
            if folder is None:
                tables = self._tables(corpus)
            else:
                folder.fill(corpus, lm, self.signals, schema, num_threads=self.num_threads, progress=self.progress)
                tables = folder.tables()
            return build_dataset(tables, schema, info, dataset.split if is_dataset else None)

    def _tables(self, corpus: CheckedCorpus) -> Iterator[pa.Table]:
        with self.progress.stage("Scoring", corpus.bytes) as advance:
            yield from score_each(corpus.read(), self.lm, self.signals, self.num_threads, advance)

    def _features(self, dataset: Any, named: Source) -> dict[str, Any]:
        """The features that carry over, such as a ClassLabel's names. A transform may have changed any of them."""
        is_transformed = getattr(dataset, "format", {}).get("type") == "custom"
        known = {} if is_transformed else dataset.features or {}
        stored = named.stored if isinstance(named, NamedColumns) else {}
        return {name: known[own] for name, own in stored.items() if own in known and name not in self.signals}

    def _named(self, table: pa.Table) -> NamedColumns:
        named = cast(NamedColumns, as_source(table, self.text_column, self.errors))
        require_text(_to_score(named, self.normalize, self.signals).columns)
        return named

    def _score_lazily(self, dataset: Any) -> Any:
        from datasets import Features

        features = None
        if dataset.features:
            named = self._named(empty := dataset.features.arrow_schema.empty_table())
            schema = stats_schema(named.named(empty, 0).schema, self.signals)
            features = Features.from_arrow_schema(with_features(schema, self._features(dataset, named)))
        # The first rows settle which fields are the text.
        chosen: list[NamedColumns] = []

        def score_table(table: pa.Table, indices: list[int]) -> pa.Table:
            chosen[:] = chosen or [self._named(table)]
            rows = Rows(normalized_table(chosen[0].named(table, indices[0]), self.normalize), indices[0])
            return score_rows(rows, self.lm, self.signals, self.num_threads)

        scored = dataset.with_format("arrow").map(
            score_table, batched=True, batch_size=128, with_indices=True, features=features
        )
        scored = scored.with_format(None)
        noted = {"normalizer": self.normalize.description} if self.normalize else {}
        scored.info.description = self._description(dataset, read_provenance(dataset) | noted)
        return scored

    def _description(self, dataset: Any, origin: dict[str, Any]) -> str:
        earlier = getattr(getattr(dataset, "info", None), "description", None) or ""
        return mark_description(earlier, stats_provenance(self.lm, self.signals, origin))
