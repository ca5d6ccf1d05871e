"""Text in, a stats dataset out."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from tokenizers.normalizers import Normalizer
from typing_extensions import Unpack

from ..core.errors import ByteSpanError
from ..core.libraries import require_extra
from ..core.output import check_writable, claimed_folder
from ..core.parallel import ending_threads, thread_count
from ..core.paths import PathLike, Paths
from ..core.progress import Progress
from ..corpus import Corpus, CorpusLike, ErrorHandling, ReadOptions, Rows, TextColumn, as_corpus, repeatable
from ..corpus.corpus import normalized, normalized_table
from ..corpus.fields import Signal, named_fields, require_text
from ..corpus.files.reader import open_files
from ..corpus.origin import Origin, mark_description, stored_origin
from ..corpus.reading import Reading
from ..corpus.records import ColumnMap
from ..tokenizer.pipeline import Normalize, describe_normalizer
from .base import ByteLM, check_signals
from .crossfit import CrossFitLM
from .loading import as_lm
from .shards import StatsFolder, check_fits_parquet, row_groups
from .signals import score_each, score_rows, stats_record, stats_schema
from .tables import CheckedCorpus, build_dataset, check_corpus, with_features

if TYPE_CHECKING:
    import ray
    from datasets import Dataset, DatasetDict, IterableDataset, IterableDatasetDict


@ending_threads()
def score_dataset(
    dataset: CorpusLike,
    lm: ByteLM | PathLike,
    signals: Signal | Sequence[Signal] = ("surprisal",),
    *,
    text_column: TextColumn = None,
    errors: ErrorHandling = "strict",
    output: PathLike | None = None,
    subfolder: str | None = None,
    normalizer: str | Normalizer | None = None,
    show_progress: bool = True,
    num_threads: int | None = None,
) -> "Dataset | DatasetDict | IterableDataset | IterableDatasetDict | ray.data.Dataset":
    """Add a column for each signal, with one float32 in nats for each UTF-8 byte of the text.

    Every row and column is kept; the text column is named "text" in the result, and a null row gets empty lists.
    If another column had that name, it becomes "original_text". The result remembers which model scored it, for cards,
    through `select`, `shuffle`, `filter` and `save_to_disk`. A large one is mapped from a temporary file, which lasts
    until Python exits.

    Args:
        dataset: A Dataset or an iterable of strings gives a Dataset, and a DatasetDict a DatasetDict.
            An IterableDataset gives one that is scored as it is read, and a Ray dataset one that
            is scored on its cluster, unless `output` is set.
        lm: A model, or a folder or Hub name for `load_lm`.
        signals: What to say of each byte. The last two choices are the surprisal of a space, and of the end, there.
        text_column, errors: As in `read_files`. Text that is joined from several fields is added as "text".
        output: A folder to stream Parquet shards to. After an interruption, the same call goes on from the last one.
        subfolder: Where the model is within `lm`, if that is a folder or a Hub name.
        normalizer: The one that the trainer will have. The result holds the normalized text, and the signals of that.
        show_progress: False prints nothing.
        num_threads: By default, one for each core.

    Returns:
        The stats dataset, for `ByteSpanTrainer.train_from_dataset`.

    Raises:
        ByteSpanError: If the text is damaged, the model cannot be loaded, or `output` holds other work.

    >>> from bytespan_hf import NgramLM
    >>> lm = NgramLM.fit(["one café, two cafés"], show_progress=False)
    >>> stats = score_dataset(["café"], lm, signals=["surprisal", "entropy"], show_progress=False)
    >>> stats.column_names, len(stats[0]["surprisal"])
    (['text', 'surprisal', 'entropy'], 5)
    """
    from datasets import Dataset, DatasetDict, IterableDataset, IterableDatasetDict

    checked_signals = check_signals(signals)
    thread_count(num_threads)
    if output is not None:
        check_writable(output, folder=True)
    if isinstance(lm, ByteLM) and subfolder is not None:
        raise ByteSpanError("subfolder applies only when lm is a folder or a Hub name. Omit it.")

    normalize = _normalize_with(normalizer)
    progress = Progress.shown(show_progress)
    scorer = _DatasetScorer(
        as_lm(lm, subfolder), checked_signals, text_column, errors, normalize, num_threads, progress
    )
    with ExitStack() as stack:

        def claim(split: Any, *inner: str) -> StatsFolder | None:
            if output is None:
                return None
            stack.enter_context(claimed_folder(path := os.path.join(output, *inner)))
            return StatsFolder(path, split)

        if not isinstance(dataset, DatasetDict | IterableDatasetDict):
            split = getattr(dataset, "split", None) if isinstance(dataset, Dataset | IterableDataset) else None
            return scorer.score(dataset, claim(split))
        folders = {name: claim(name, str(name)) for name in dataset}
        kind = type(dataset) if output is None else DatasetDict
        return kind({name: scorer.score(split, folders[name]) for name, split in dataset.items()})


@ending_threads()
def score_files(
    files: Paths,
    output: PathLike,
    lm: ByteLM | PathLike | None = None,
    signals: Signal | Sequence[Signal] = ("surprisal",),
    *,
    normalizer: str | Normalizer | None = None,
    shard_bytes: int | None = None,
    ray_address: str | None = None,
    show_progress: bool = True,
    num_threads: int | None = None,
    **options: Unpack[ReadOptions],
) -> str:
    """Score files into a folder of Parquet shards. Empty rows are left out.

    Args:
        files, **options: As in `read_files`.
        output: The folder. After an interruption, the same call goes on from its last shard.
        lm: A model, or a folder or Hub name for `load_lm`. Without one, two n-gram models are each fitted on half of
            the text, and score the other half.
        signals, normalizer, show_progress, num_threads: As in `score_dataset`.
        shard_bytes: The text in a shard. By default it is 64 MiB, or 4 MiB for a Transformer.
        ray_address: A running Ray cluster, whose workers then run the model.

    Returns:
        A summary of what was read and written, to print.

    Raises:
        ByteSpanError: If the files cannot be read, or `output` holds other work.

    >>> from pathlib import Path
    >>> _ = Path("corpus.txt").write_text("one café, two cafés", encoding="utf-8")
    >>> print(score_files("corpus.txt", "stats", signals="entropy", show_progress=False))
    Read 1 file as plain text.
    Documents: 1 (21 bytes)
    Shards: 1 in stats
    """
    names = check_signals(signals)
    progress = Progress.shown(show_progress)
    with ExitStack() as stack:
        stack.enter_context(claimed_folder(output))
        folder = StatsFolder(output, options.get("split"))
        source = _to_score(open_files(files, **options).corpus(), _normalize_with(normalizer), names)
        model = None if lm is None else as_lm(lm)
        if ray_address is not None:
            require_extra("ray", "ray")
            from ..core.cluster import connected
            from .cluster import PooledLM

            stack.enter_context(connected(ray_address, show_progress))
        corpus = check_corpus(stack.enter_context(repeatable(source)), digest=True, progress=progress)
        check_fits_parquet(corpus)
        model = model or CrossFitLM.fit(corpus.corpus, progress=progress, num_threads=num_threads)
        if ray_address is not None:
            model = stack.enter_context(closing(PooledLM(model)))
        schema = stats_schema(corpus.schema, names)
        folder.fill(
            corpus, model, names, schema, progress, skip_empty=True, shard_bytes=shard_bytes, num_threads=num_threads
        )

    lines = source.origin().describe()
    bits = f", {folder.bits_per_byte():.3f} bits per byte" if "surprisal" in names else ""
    lines.append(f"Documents: {corpus.documents:,} ({corpus.bytes:,} bytes{bits})")
    if corpus.empty_rows:
        lines.append(f"Empty rows skipped: {corpus.empty_rows:,}")
    return "\n".join([*lines, folder.describe_shards()])


def _normalize_with(normalizer: str | Normalizer | None) -> Normalize | None:
    description = describe_normalizer(normalizer)
    return Normalize(description) if description else None


def _to_score(source: Corpus, normalize: Normalize | None, signals: Sequence[str]) -> Corpus:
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

    def score(self, dataset: Any, folder: StatsFolder | None) -> Any:
        from datasets import Dataset, DatasetInfo, IterableDataset

        is_dataset = isinstance(dataset, Dataset | IterableDataset)
        if isinstance(dataset, IterableDataset) and folder is None:
            return self._score_lazily(dataset)

        source = _to_score(as_corpus(dataset, self.text_column, self.errors), self.normalize, self.signals)
        features = self._features(dataset, source.columns) if is_dataset else {}
        lm = self.lm
        on_ray = source.blocks is not None
        if on_ray:
            from .cluster import PooledLM, score_on_ray

            if folder is None:
                return score_on_ray(source, source.columns, lm, self.signals)
            # Its pipeline runs once, to the end, before the model's actors take the cores that it needs.
            source = replace(source, repeatable=False)
        with ExitStack() as stack:
            source = stack.enter_context(repeatable(source))
            corpus = check_corpus(source, digest=folder is not None, progress=self.progress)
            if folder is not None:
                check_fits_parquet(corpus)
            if on_ray:
                lm = stack.enter_context(closing(PooledLM(lm)))
            schema = with_features(stats_schema(corpus.schema, self.signals), features)
            info = dataset.info.copy() if is_dataset else DatasetInfo()
            info.features = None
            info.description = self._description(dataset, source.origin())
            if folder is None:
                tables = self._tables(corpus)
            else:
                folder.fill(corpus, lm, self.signals, schema, self.progress, num_threads=self.num_threads)
                tables = row_groups(folder.shards())
            return build_dataset(tables, schema, info, dataset.split if is_dataset else None)

    def _tables(self, corpus: CheckedCorpus) -> Iterator[pa.Table]:
        with self.progress.stage("Scoring", corpus.bytes) as advance:
            for rows in score_each(corpus.read(), self.lm, self.signals, self.num_threads, advance):
                yield rows.table

    def _features(self, dataset: Any, columns: Sequence[str]) -> dict[str, Any]:
        """The features that carry over, such as a ClassLabel's names. A transform may have changed any of them."""
        is_transformed = getattr(dataset, "format", {}).get("type") == "custom"
        known = {} if is_transformed else dataset.features or {}
        return {name: known[name] for name in columns if name in known and name not in ("text", *self.signals)}

    def _columns_of(self, table: pa.Table) -> ColumnMap:
        require_text(_to_score(as_corpus(table, self.text_column, self.errors), self.normalize, self.signals).columns)
        return ColumnMap.find(table, named_fields(self.text_column), "The data")

    def _score_lazily(self, dataset: Any) -> Any:
        from datasets import Features

        features = None
        if dataset.features:
            empty = dataset.features.arrow_schema.empty_table()
            schema = stats_schema(self._columns_of(empty).checked_table(empty, Reading(), str).schema, self.signals)
            features = Features.from_arrow_schema(with_features(schema, self._features(dataset, schema.names)))
        score_table = partial(self._score_table, [])
        scored = dataset.with_format("arrow").map(
            score_table, batched=True, batch_size=128, with_indices=True, features=features
        )
        scored = scored.with_format(None)
        origin = stored_origin([], dataset.info.description)
        origin = replace(origin, normalizer=self.normalize.description) if self.normalize else origin
        scored.info.description = self._description(dataset, origin)
        return scored

    def _score_table(self, chosen: list[ColumnMap], table: pa.Table, indices: list[int]) -> pa.Table:
        """A method, since a DataLoader may pickle it. `chosen` keeps the fields that the first rows settled."""
        if not chosen:
            chosen.append(self._columns_of(table))
        named = chosen[0].checked_table(table, Reading(self.errors), "row {}".format, indices[0])
        return score_rows(
            Rows(normalized_table(self.normalize, named), indices[0]), self.lm, self.signals, self.num_threads
        )

    def _description(self, dataset: Any, origin: Origin) -> str:
        earlier = getattr(getattr(dataset, "info", None), "description", None) or ""
        return mark_description(earlier, stats_record(self.lm, self.signals, origin))
