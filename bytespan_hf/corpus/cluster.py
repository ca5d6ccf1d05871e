"""Reaching a Ray cluster, giving it users' files, and getting our own errors back from it."""

import hashlib
import logging
import pickle
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import pyarrow as pa
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ..core.errors import ByteSpanError, empty_corpus
from .fields import find_column
from .files.source import FileSource
from .objects import NamedColumns, checked_table, table_source
from .reading import Reading
from .records import to_python
from .source import Rows, Source, WrappedSource

Result = TypeVar("Result")
SECONDS_FOR_A_NODE_TO_JOIN = 120


@contextmanager
def connected(address: str, show_progress: bool) -> Iterator[None]:
    """Join a running cluster for the length of a command."""
    with ExitStack() as stack:
        if not ray.is_initialized():
            if address == "local":
                raise ByteSpanError(
                    "ray_address (--ray-address) joins a running cluster. On one machine, leave it out."
                )
            try:
                ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
            except (ConnectionError, ValueError, RuntimeError) as error:
                raise ByteSpanError(
                    f"Cannot reach a Ray cluster at {address!r}: {error} Give the address that `ray start --head` "
                    'printed, or "auto" on one of its nodes.'
                ) from None
            stack.callback(ray.shutdown)
            ray.data.DataContext.get_current().enable_progress_bars = show_progress
            logging.getLogger("ray.data").setLevel(logging.INFO if show_progress else logging.CRITICAL)
        stack.enter_context(our_errors())
        yield


@contextmanager
def our_errors() -> Iterator[None]:
    """Raise a worker's complaint about the input as it is, without the traceback that Ray wraps it in."""
    try:
        yield
    except (ray.exceptions.RayError, ray.exceptions.UserCodeException) as error:
        messages = re.findall(r"bytespan_hf\.[\w.]+Error: (.*)", str(error))
        if not messages:
            raise
        raise ByteSpanError(messages[-1]) from None


def capacity() -> dict[str, float]:
    """The resources that the cluster has, or that its autoscaler may add."""
    resources = dict(ray.cluster_resources())
    # Ray has no public way to ask this. Without it, we go by the nodes that are there.
    with suppress(Exception):
        from ray._private.state import state

        for name, most in (state.get_max_resources_from_cluster_config() or {}).items():
            resources[name] = max(resources.get(name, 0), most)
    return resources


class Watchdog:
    """Ends the wait for a job that the cluster has no node for. Ray itself would wait for ever."""

    def __init__(self, resource: str = "CPU") -> None:
        self._resource = resource
        self._last_possible = time.monotonic()

    def check(self) -> None:
        if capacity().get(self._resource, 0) >= 1:
            self._last_possible = time.monotonic()
        elif time.monotonic() - self._last_possible > SECONDS_FOR_A_NODE_TO_JOIN:
            raise ByteSpanError(
                f"For {SECONDS_FOR_A_NODE_TO_JOIN} s the Ray cluster has had no node with a {self._resource}, so it "
                "cannot run this job. Start a worker node, and run the job again."
            )


def with_watchdog(call: Callable[[], Result]) -> Result:
    """Make a call that waits for the cluster, with our own errors, for as long as the cluster could finish it."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    # Ray's wait cannot be interrupted, so it gets a thread that can be left behind.
    threading.Thread(target=run, daemon=True).start()
    watchdog = Watchdog()
    while not wait([outcome], timeout=1).done:
        watchdog.check()
    with our_errors():
        return outcome.result()


class _Ledger:
    """What each task's reading has met. Work that is done again replaces its own entry."""

    def __init__(self) -> None:
        self._readings: dict[Any, Reading] = {}

    def note(self, key: Any, reading: Reading) -> None:
        self._readings[key] = reading

    def added_to(self, total: Reading) -> Reading:
        for reading in self._readings.values():
            total.add(reading)
        return total

    def started(self) -> None:
        """Returns once the actor has been placed."""


def _start_ledger() -> Any:
    # On the driver's node, which is the one node that the job cannot outlive.
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    ledger = ray.remote(num_cpus=0, scheduling_strategy=here)(_Ledger).remote()
    ray.get(ledger.started.remote())
    return ledger


class _OnRay(Source):
    """A source with a `Reading`, whose place the tasks' readings take when the cluster does a pass."""

    is_on_ray = True
    reading: Reading
    _ledger: Any = None

    def _reporter(self) -> Callable[[Any, Reading], object]:
        try:
            ledger = _start_ledger()
        except ray.exceptions.ActorDiedError:
            # Ray 2.50 starts it by way of a random node. If that had just died, Ray knows so now.
            ledger = _start_ledger()
        self._ledger = ledger
        return lambda key, reading: ray.get(ledger.note.remote(key, reading))

    def _collect(self) -> None:
        if self._ledger is not None:
            self.reading.continue_from(ray.get(self._ledger.added_to.remote(self.reading.for_a_task())))
            self.reading.finish()


class RayDataset(NamedColumns, _OnRay):
    def __init__(self, dataset: Any, wanted: Sequence[str], errors: str) -> None:
        self._dataset = dataset
        self._scored_from = getattr(dataset, "bytespan_origin", dict)
        self.is_scored_lazily = hasattr(dataset, "bytespan_origin")
        names = getattr(dataset, "bytespan_columns", None) or with_watchdog(dataset.columns)
        if not names:
            raise empty_corpus(cause="the Ray dataset has no rows")
        first = pa.table({name: [] for name in names})
        # A look at the first rows runs the user's pipeline.
        if wanted or not (find_column("text", names) or find_column("input_ids", names)):
            first = next(_in_order(dataset.limit(128)), first)
        super().__init__(first, self._tables, wanted, errors, {})

    def blocks(self, columns: Sequence[str]) -> Any:
        chosen = self.column_map.select(columns, "The data")
        start = self.reading.for_a_task()
        is_named = all(name == own for name, own in chosen.stored.items())
        if start.strict and is_named and self.signals:
            return self._dataset.select_columns(chosen.needed)
        schema = getattr(self._dataset.schema(fetch_if_missing=False), "base_schema", None)
        looked_at = chosen.looked_at(schema) if isinstance(schema, pa.Schema) else chosen.needed
        report = self._reporter()

        def with_text_named(table: pa.Table) -> Iterator[pa.Table]:
            if table.num_rows:
                reading = start.for_a_task()
                named = checked_table(chosen, table, reading, _QuotedRows(table).where)
                # A block has no number, so it is known by its content.
                report(hashlib.sha256(pickle.dumps(table.combine_chunks())).digest(), reading)
                yield named

        blocks = self._dataset.select_columns(looked_at)
        return blocks.map_batches(with_text_named, batch_size=None, batch_format="pyarrow")

    def _tables(self, needed: list[str]) -> Iterator[pa.Table]:
        self._ledger = None
        return _in_order(self._dataset.select_columns(needed))

    def provenance(self) -> dict[str, Any]:
        self._collect()
        return super().provenance() | self._scored_from()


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


class FilesOnRay(WrappedSource, _OnRay):
    """Files that the cluster reads, a task for each file or archive. Every node must see them under the same paths."""

    def __init__(self, files: Source) -> None:
        if not isinstance(files, FileSource) or not files.repeatable:
            raise ByteSpanError(
                "ray_address (--ray-address) needs files that every node can read, not a pipe or a Hub name. "
                "Download the data to shared storage first."
            )
        super().__init__(files)
        self._files, self.reading = files, files.reading

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        self._ledger = None
        return self._files.read(columns)

    def blocks(self, columns: Sequence[str]) -> Any:
        shares = [pickle.dumps(share) for share in self._files.shares()]
        start = self.reading.for_a_task()
        report = self._reporter()

        def read(numbers: pa.Table) -> Iterator[pa.Table]:
            for number in numbers["id"].to_pylist():
                source = FileSource(pickle.loads(shares[number]), start.for_a_task())
                yield from (rows.table for rows in source.read(columns))
                report(number, source.reading)

        numbers = ray.data.range(len(shares), override_num_blocks=max(1, len(shares)))
        return numbers.map_batches(read, batch_size=None, batch_format="pyarrow")

    def provenance(self) -> dict[str, Any]:
        self._collect()
        return super().provenance()


def scored_once(source: Source, columns: Sequence[str]) -> Source:
    """A source whose blocks can be read several times without running a model again."""
    return _Materialized(source, columns) if source.is_scored_lazily else source


class _Materialized(WrappedSource):
    is_on_ray = True

    def __init__(self, source: Source, columns: Sequence[str]) -> None:
        super().__init__(source)
        self.columns = list(columns)
        self._blocks = with_watchdog(source.blocks(columns).materialize)

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        return self.source.read(columns)

    def blocks(self, columns: Sequence[str]) -> Any:
        return self._blocks if list(columns) == self.columns else self._blocks.select_columns(list(columns))


@dataclass(frozen=True)
class _QuotedRows(Rows):
    def where(self, index: int) -> str:
        # A task does not know its rows' numbers.
        column = "text" if "text" in self.table.column_names else self.table.column_names[0]
        value = to_python(self.table.select([column]).slice(index, 1))[0][column]
        return f"the row that starts {str(value)[:60]!r}"


class Block(Source):
    """One block of a Ray dataset, on a worker."""

    def __init__(self, table: pa.Table) -> None:
        self._source = table_source(table)
        self.columns = self._source.columns

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        return (_QuotedRows(rows.table) for rows in self._source.read(columns))
