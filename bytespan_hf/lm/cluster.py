"""Scoring on a Ray cluster, where each worker loads the model once."""

import logging
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
import pyarrow as pa
import ray

from ..core.cluster import Watchdog, capacity
from ..core.errors import ByteSpanError
from ..core.parallel import stop_if_abandoned
from ..corpus import Corpus, Rows
from ..corpus.cluster import WHOLE_BLOCKS
from ..corpus.corpus import split_tables
from ..corpus.fields import require_text
from .base import ByteLM, Signals
from .signals import score_rows
from .transformer import TransformerLM
from .transformer.runtime import choose_device

# A cluster that can grow is asked for no more workers than this, or than it has, since one driver feeds them all.
_MOST_ASKED_FOR = 64
_NEEDS: dict[str, Any] = {"CPU": {"num_cpus": 1}, "GPU": {"num_cpus": 0, "num_gpus": 1}}
# Ray gives no whole blocks to a worker with a GPU. This many web pages are about a megabyte.
_GPU_ROWS = 256
_ATTEMPTS = 10
_SECONDS_BEFORE_A_NOTICE = 30


def _placement(lm: ByteLM) -> tuple[str, int]:
    """The resource that a scoring worker holds one of, and how many workers to ask for."""
    possible = capacity()
    resource = "GPU" if _may_use_gpu(lm) and possible.get("GPU", 0) >= 1 else "CPU"
    present = ray.cluster_resources().get(resource, 0)
    return resource, int(max(1, present, min(possible.get(resource, 0), _MOST_ASKED_FOR)))


def _may_use_gpu(lm: ByteLM) -> bool:
    return isinstance(lm, TransformerLM) and not str(lm.requested_device).startswith("cpu")


def _share(lm: ByteLM) -> list[Any]:
    """Put the model in the object store. The list keeps Ray from fetching it before the actor does."""
    if not isinstance(lm, TransformerLM):
        return [ray.put(lm)]
    device = lm.model.device
    try:
        lm.model.to("cpu")
        return [ray.put(lm)]
    finally:
        lm.model.to(device)


class _Scorer:
    def __init__(self, shared: list[Any], signals: Sequence[str] = ()) -> None:
        self._lm, self._signals = ray.get(shared[0]), signals
        if isinstance(self._lm, TransformerLM):
            self._lm.model.to(choose_device(None if _may_use_gpu(self._lm) else "cpu"))

    def __call__(self, table: pa.Table) -> Iterator[pa.Table]:
        return (score_rows(Rows(part, None), self._lm, self._signals, 1) for part in split_tables([table]))

    def score_bytes(self, data: np.ndarray, offsets: np.ndarray, signals: Sequence[str]) -> dict[str, np.ndarray]:
        return self._lm.score_bytes(data, offsets, signals, 1)

    def started(self) -> None:
        """Returns once the actor has been placed and has loaded the model."""


@lru_cache(maxsize=1)
def _scorer_of_this_worker(model: Any, signals: tuple[str, ...]) -> _Scorer:
    return _Scorer([model], signals)


def _score_block(table: pa.Table, shared: list[Any], signals: tuple[str, ...]) -> Iterator[pa.Table]:
    yield from _scorer_of_this_worker(shared[0], signals)(table)


def score_on_ray(corpus: Corpus, columns: Sequence[str], lm: ByteLM, signals: Sequence[str]) -> Any:
    """A lazy Ray dataset of these columns and the signals. Its `bytespan_corpus` is the same as a corpus."""
    require_text(columns)
    assert corpus.blocks is not None
    blocks = corpus.blocks(columns)
    arguments = (_share(lm), tuple(signals))
    resource, workers = _placement(lm)
    if resource == "GPU":
        pool = ray.data.ActorPoolStrategy(min_size=1, max_size=workers)
        options = WHOLE_BLOCKS | _NEEDS["GPU"] | {"batch_size": _GPU_ROWS}
        scored = blocks.map_batches(_Scorer, fn_constructor_args=arguments, compute=pool, **options)
    else:
        # Tasks, since actors that held every core would leave none for reading and counting.
        scored = blocks.map_batches(_score_block, fn_args=arguments, **WHOLE_BLOCKS)
    scored.bytespan_corpus = replace(
        corpus,
        columns=list(dict.fromkeys([*columns, *signals])),
        origin=lambda: replace(corpus.origin(), lm=lm.describe()),
        repeatable=False,
        blocks=lambda _: scored,
    )
    return scored


class PooledLM(ByteLM):
    """A model whose calls go to actors on a cluster, so that `bytespan score` can write its usual, resumable shards.

    Only actors that have started are given work. The others wait for room: for a core that another job holds, or for a
    node, which an autoscaler takes as a request.
    """

    def __init__(self, lm: ByteLM) -> None:
        self._lm, self._shared = lm, _share(lm)
        self._resource, self._size = _placement(lm)
        self._kind = ray.remote(**_NEEDS[self._resource])(_Scorer)
        self._idle = SimpleQueue[Any]()
        # Each actor, with the call that returns once it has started.
        self._actors: dict[Any, Future[None]] = {}
        self._was_noticed = False
        for _ in range(self._size):
            self._start_actor()

    def close(self) -> None:
        for actor in list(self._actors):
            ray.kill(actor)

    def _start_actor(self) -> None:
        actor = self._kind.remote(self._shared)
        started = self._actors[actor] = actor.started.remote().future()
        # It stands in line twice, so that it has its next call at hand. One that failed to start will fail its call.
        for _ in range(2):
            started.add_done_callback(lambda _: self._idle.put(actor))

    def _take_actor(self) -> Any:
        watchdog = Watchdog(self._resource)
        since = time.monotonic()
        while True:
            stop_if_abandoned()
            with suppress(Empty):
                actor = self._idle.get(timeout=0.2)
                if actor in self._actors:
                    return actor
            if not any(started.done() for started in list(self._actors.values())):
                watchdog.check()
                if time.monotonic() - since > _SECONDS_BEFORE_A_NOTICE and not self._was_noticed:
                    self._was_noticed = True
                    logging.getLogger(__name__).warning("Waiting for a free %s on the Ray cluster.", self._resource)

    def _score(self, data: np.ndarray, offsets: np.ndarray, signals: Sequence[str], threads: int | None) -> Signals:
        # Every actor may have been lost at once, with its node.
        for _ in range(self._size + _ATTEMPTS):
            actor = self._take_actor()
            try:
                return dict(ray.get(actor.score_bytes.remote(data, offsets, signals)))
            except (ray.exceptions.RayActorError, ray.exceptions.ObjectLostError) as error:
                cause = error
                if self._actors.pop(actor, None):
                    ray.kill(actor)
                    self._start_actor()
            finally:
                self._idle.put(actor)
        raise ByteSpanError(
            "One Ray worker after another died while scoring the same text. Check the cluster's logs for a lack of "
            "memory, and run the same command again: it goes on from the last shard."
        ) from cause

    def concurrent_calls(self, threads: int) -> int:
        return 2 * self._size

    def describe(self) -> dict[str, Any]:
        return self._lm.describe()

    def fingerprint(self) -> str:
        return self._lm.fingerprint()
