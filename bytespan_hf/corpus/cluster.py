"""A corpus on a Ray cluster: a Ray dataset, or files that the workers read."""

import hashlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import groupby
from typing import Any

import pyarrow as pa
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ..core.cluster import with_watchdog
from ..core.errors import ByteSpanError, empty_corpus
from .corpus import Columns, Corpus, Rows
from .fields import find_column
from .origin import Origin
from .reading import PassLog, Reading
from .records import ColumnMap

WHOLE_BLOCKS: Any = {"batch_size": None, "batch_format": "pyarrow"}


class _Ledger:
    """What each task's reading has met. Work that is done again replaces its own entry."""

    def __init__(self) -> None:
        self._readings: dict[Any, Reading] = {}

    def note(self, key: Any, reading: Reading) -> None:
        self._readings[key] = reading

    def added_to(self, total: Reading) -> Reading:
        return reduce(Reading.add, self._readings.values(), total)


def _start_ledger() -> Any:
    # On the driver's node, which is the one node that the job cannot outlive.
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    ledger = ray.remote(num_cpus=0, scheduling_strategy=here)(_Ledger).remote()
    ray.get(ledger.added_to.remote(Reading()))
    return ledger


def _on_ray(corpus: Corpus, log: PassLog, blocks_for: Callable[[Sequence[str], Any], Any]) -> Corpus:
    """`blocks_for` gets the columns, and the ledger to which its tasks report."""
    ledgers: list[Any] = []

    def blocks(columns: Sequence[str]) -> Any:
        try:
            ledgers[:] = [_start_ledger()]
        except ray.exceptions.ActorDiedError:
            # Ray 2.50 starts it by way of a random node. If that had just died, Ray knows so now.
            ledgers[:] = [_start_ledger()]
        return blocks_for(columns, ledgers[0])

    def read(columns: Columns) -> Iterator[Rows]:
        ledgers.clear()
        return corpus.read(columns)

    def origin() -> Origin:
        for ledger in ledgers:
            log.latest = ray.get(ledger.added_to.remote(log.start()))
            log.finish()
        return corpus.origin()

    return replace(corpus, reader=read, origin=origin, blocks=blocks)


def of_ray_dataset(dataset: Any, wanted: Sequence[str], log: PassLog, of_parts: Callable[..., Corpus]) -> Corpus:
    # For one that is scored as it is read, asking Ray for the columns would run the model.
    scored: Corpus | None = getattr(dataset, "bytespan_corpus", None)
    names = scored.columns if scored else with_watchdog(dataset.columns)
    if not names:
        raise empty_corpus(cause="the Ray dataset has no rows")
    first = pa.table({name: pa.array([], pa.null() if name == "text" else pa.list_(pa.int32())) for name in names})
    # A look at the first rows runs the user's pipeline.
    if wanted or not ("text" in names or find_column("input_ids", names)):
        first = next(_in_order(dataset.limit(128)), first)
    elif isinstance(schema := getattr(dataset.schema(fetch_if_missing=False), "base_schema", None), pa.Schema):
        first = schema.empty_table()
    columns, start = ColumnMap.find(first, wanted, "The data"), log.start()

    def blocks(names: Sequence[str], ledger: Any) -> Any:
        chosen = columns.select(names, "The data")

        def with_text_named(table: pa.Table) -> Iterator[pa.Table]:
            if table.num_rows:
                reading = start.fresh()
                yield chosen.checked_table(table, reading, Rows(table, None).where)
                # A block has no number, so it is known by its content.
                key = hashlib.sha256(pickle.dumps(table.select(chosen.needed[:1]).combine_chunks())).digest()
                ray.get(ledger.note.remote(key, reading))

        return dataset.select_columns(chosen.looked_at(first.schema)).map_batches(with_text_named, **WHOLE_BLOCKS)

    corpus = of_parts(first, lambda needed: _in_order(dataset.select_columns(needed)), Origin(), None, wanted, log)
    corpus = _on_ray(corpus, log, blocks)
    return replace(corpus, origin=scored.origin, repeatable=False) if scored else corpus


def _in_order(dataset: Any) -> Iterator[pa.Table]:
    """Unless it is asked not to, Ray hands on blocks as they are finished, so differently each time."""
    options = dataset.context.execution_options
    before, options.preserve_order = options.preserve_order, True
    try:
        tables = iter(dataset.iter_batches(batch_size=None, batch_format="pyarrow"))
        while (table := with_watchdog(lambda: next(tables, None))) is not None:
            yield table
    finally:
        options.preserve_order = before


def of_files(files: Any) -> Corpus:
    """For `OpenFiles`, with a task for each file or archive. Every node must see them under the same paths."""
    log = PassLog(files.reading)
    corpus = files.corpus(log=log)
    if files.from_hub or not corpus.repeatable:
        raise ByteSpanError(
            "ray_address (--ray-address) needs files that every node can read, not a pipe or a Hub name. "
            "Download the data to shared storage first."
        )
    runs = groupby(files.files, lambda file: file.file.archive or file)
    shares = [pickle.dumps(files.of(list(run))) for _, run in runs]

    def blocks(columns: Sequence[str], ledger: Any) -> Any:
        def read(numbers: pa.Table) -> Iterator[pa.Table]:
            for number in numbers["id"].to_pylist():
                share = pickle.loads(shares[number])
                own = PassLog(share.reading, warns=False)
                for rows in share.corpus(log=own).read(columns):
                    yield replace(rows, documents=rows.numbers).packed()
                ray.get(ledger.note.remote(number, own.latest))

        return ray.data.range(len(shares), override_num_blocks=len(shares)).map_batches(read, **WHOLE_BLOCKS)

    return _on_ray(corpus, log, blocks)


def materialized(corpus: Corpus, columns: Sequence[str]) -> Corpus:
    """One whose blocks can be read several times without running a model again."""
    if corpus.repeatable or corpus.blocks is None:
        return corpus
    blocks = with_watchdog(corpus.blocks(columns).materialize)
    return replace(corpus, blocks=lambda _: blocks, repeatable=True)
