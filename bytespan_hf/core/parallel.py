"""Run kernels on several threads, with little in flight and the main thread free for Ctrl-C."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from itertools import islice, pairwise
from typing import Generic, TypeVar

from .errors import check_integer
from .quota import cpu_quota

Item = TypeVar("Item")
Result = TypeVar("Result")
_worker = threading.local()


def thread_count(num_threads: int | None) -> int:
    """The threads asked for, or one for each core that this process may use."""
    if num_threads is not None:
        return check_integer("num_threads", num_threads, 1, 1024)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cpu_quota() or cores)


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
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            unfinished.append(pending[-1])
            if len(unfinished) > 2 * threads:
                unfinished = list(wait(unfinished, return_when=FIRST_COMPLETED).not_done)
            while pending and (pending[0].done() or len(pending) > most_pending):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """Let a worker leave a long item, such as a huge document, once Ctrl-C or an error has ended its `imap`."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError


def run_all(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> list[Result]:
    return list(imap(function, items, threads, results_are_small=True))


def side_by_side(first: Callable[[], Item], second: Callable[[], Result], threads: int) -> tuple[Item, Result]:
    """Make two calls at once, unless there is to be only one thread."""
    if threads == 1:
        return first(), second()
    with ThreadPoolExecutor(1) as pool:
        first_result = pool.submit(first)
        second_result = second()
        return first_result.result(), second_result


def twice(items: Iterable[Item]) -> tuple[Iterator[Item], Iterator[Item]]:
    """`itertools.tee` for large items: that one holds on to dozens after both readers have passed them."""
    source, queues = iter(items), (deque[Item](), deque[Item]())

    def reader(own: deque[Item]) -> Iterator[Item]:
        while True:
            for item in islice(source, 0 if own else 1):
                for queue in queues:
                    queue.append(item)
            if not own:
                return
            yield own.popleft()

    return reader(queues[0]), reader(queues[1])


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
