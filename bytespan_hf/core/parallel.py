"""Run kernels on several threads, with little in flight and the main thread free for Ctrl-C."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import pairwise
from pathlib import Path
from typing import Any, Generic, TypeVar

from .errors import check_integer

Item = TypeVar("Item")
Result = TypeVar("Result")
_worker = threading.local()
# For each `imap` that is under way in this `ending_threads` block, what stops it.
_running: ContextVar[set[Callable[[], None]] | None] = ContextVar("running", default=None)


@contextmanager
def ending_threads() -> Iterator[None]:
    """When the outermost such block ends, so do the threads of any `imap` that was left half read.

    Every public function that reads on threads is decorated with it. An error's traceback keeps a generator alive,
    and stopping its threads later, from the garbage collector, can deadlock.
    """
    if _running.get() is not None:
        yield
        return
    stops: set[Callable[[], None]] = set()
    token = _running.set(stops)
    try:
        yield
    finally:
        _running.reset(token)
        for stop in list(stops):
            stop()


def thread_count(num_threads: int | None) -> int:
    """The threads asked for, or one for each core that this process may use."""
    if num_threads is not None:
        return check_integer("num_threads", num_threads, 1, 1024)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else (os.cpu_count() or 1)
    return min(cores, _cpu_quota() or cores)


def imap(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, *, results_are_small: bool = False
) -> Iterator[Result]:
    """`map` on threads. Results and errors come in order, and items are read only a little ahead.

    If `results_are_small`, many may wait behind a slow item, so that it does not hold up the other threads.
    """
    if threads == 1:
        for item in items:
            stop_if_abandoned()
            yield function(item)
        return
    pending: deque[Future[Result]] = deque()
    unfinished: list[Future[Result]] = []
    most_pending = (200 if results_are_small else 2) * threads
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_worker, "abandoned", abandoned))
    running = _running.get()
    stops = set() if running is None else running

    def stop() -> None:
        if stop in stops:
            abandoned.set()
            pool.shutdown(cancel_futures=True)
            stops.discard(stop)

    def work(item: Item) -> Result:
        with ending_threads():
            return function(item)

    stops.add(stop)
    try:
        for item in items:
            stop_if_abandoned()
            pending.append(pool.submit(work, item))
            unfinished.append(pending[-1])
            if len(unfinished) > 2 * threads:
                unfinished = list(wait(unfinished, return_when=FIRST_COMPLETED).not_done)
            while pending and (pending[0].done() or len(pending) > most_pending):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        stop()


def stop_if_abandoned() -> None:
    """Let a worker leave a long item, such as a huge document, once Ctrl-C or an error has ended its `imap`."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError


def run_all(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    return list(imap(function, items, threads, results_are_small=True))


def side_by_side(first: Callable[[], Item], second: Callable[[], Result], threads: int) -> tuple[Item, Result]:
    """Make two calls at once, unless there is to be only one thread."""
    calls: list[Callable[[], Any]] = [first, second]
    first_result, second_result = run_all(lambda call: call(), calls, min(threads, 2))
    return first_result, second_result


def batched(
    items: Iterable[Item], size_of: Callable[[Item], int], limit: int, max_items: int | None = None
) -> Iterator[list[Item]]:
    """Lists of consecutive items. Each ends with the item that brings it to the limit.

    >>> list(batched(["a", "bcd", "e"], len, 3))
    [['a', 'bcd'], ['e']]
    """
    batch: list[Item] = []
    size = 0
    for item in items:
        batch.append(item)
        size += size_of(item)
        if size >= limit or len(batch) == max_items:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch


def slices(start: int, stop: int, size: int) -> list[slice]:
    """Cover a range with slices of at most `size`."""
    return [slice(first, last) for first, last in pairwise([*range(start, stop, size), stop])]


class PerThread(Generic[Item]):
    """One accumulator for each thread that asks, so that none needs a lock."""

    def __init__(self, create: Callable[[], Item]) -> None:
        self._create = create
        self._by_thread: dict[int, Item] = {}

    def mine(self) -> Item:
        thread = threading.get_ident()
        if thread not in self._by_thread:
            self._by_thread[thread] = self._create()
        return self._by_thread[thread]

    def drain(self) -> Iterator[Item]:
        """Hand over the accumulators, keeping no reference to them."""
        while self._by_thread:
            yield self._by_thread.popitem()[1]


def _cpu_quota() -> int | None:
    """A container's CPU time, rounded up to cores, or None without a limit. It sees all of its host's cores."""
    # The files of version 2 of Linux's control groups, and of version 1. No limit is spelled "max" or -1.
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join(Path("/sys/fs/cgroup", name).read_text() for name in files).split())
            if quota > 0 and period > 0:
                return math.ceil(quota / period)
    return None
