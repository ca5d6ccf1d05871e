"""Scoring on a pool of Ray actors, each of which loads the model once."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any

import numpy as np
import pyarrow as pa
import ray

from ..corpus.cluster import Block
from ..corpus.columns import require_text
from ..corpus.inputs import RaySource
from .base import ByteLM
from .signals import score_rows
from .transformer import TransformerLM
from .transformer.runtime import choose_device


def _placement(lm: ByteLM) -> tuple[int, dict[str, int]]:
    """How many actors the cluster has room for now, and what each needs. An actor with no room would never start."""
    free = ray.available_resources()
    if _may_use_gpu(lm) and ray.cluster_resources().get("GPU", 0) >= 1:
        # If all are taken, waiting for one is still quicker than a core.
        return max(1, int(free.get("GPU", 0))), {"num_cpus": 0, "num_gpus": 1}
    cores = int(free.get("CPU", 0))
    return max(1, cores), {"num_cpus": min(1, cores)}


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


class _ScoringActor:
    def __init__(self, shared: list[Any], signals: Sequence[str] = ()) -> None:
        self._lm, self._signals = ray.get(shared[0]), signals
        if isinstance(self._lm, TransformerLM):
            self._lm.model.to(choose_device(None if _may_use_gpu(self._lm) else "cpu"))

    def __call__(self, table: pa.Table) -> Iterator[pa.Table]:
        return (score_rows(rows, self._lm, self._signals, 1) for rows in Block(table).read())

    def score_bytes(self, data: np.ndarray, offsets: np.ndarray, signals: Sequence[str]) -> dict[str, np.ndarray]:
        return self._lm.score_bytes(data, offsets, signals, 1)


def score_on_ray(source: RaySource, columns: Sequence[str], lm: ByteLM, signals: Sequence[str]) -> Any:
    """A lazy Ray dataset of these columns and the signals."""
    require_text(columns)
    blocks = source.blocks(columns)
    actors, needs = _placement(lm)
    # Reading and counting run beside the actors, and would wait for ever if those held every core.
    if needs["num_cpus"]:
        actors, needs = max(1, actors - max(1, actors // 8)), {"num_cpus": int(actors > 1)}
    scored = blocks.map_batches(
        _ScoringActor,
        fn_constructor_args=(_share(lm), signals),
        compute=ray.data.ActorPoolStrategy(min_size=1, max_size=actors),
        batch_size=None,
        batch_format="pyarrow",
        **needs,
    )
    # Asking Ray for the columns would run the model.
    scored.bytespan_columns = list(dict.fromkeys([*columns, *signals]))
    scored.bytespan_origin = lambda: source.provenance() | {"lm": lm.describe()}
    return scored


class PooledLM(ByteLM):
    """A model whose calls go to a cluster, so that `bytespan score` can write its usual, resumable shards."""

    def __init__(self, lm: ByteLM, actors: list[Any]) -> None:
        self._lm, self._free = lm, SimpleQueue[Any]()
        # Two calls each, so that an actor has its next one at hand.
        for actor in actors * 2:
            self._free.put(actor)
        self._calls = 2 * len(actors)

    def concurrent_calls(self, threads: int) -> int:
        return self._calls

    def score_bytes(
        self,
        data: np.ndarray,
        offsets: np.ndarray,
        signals: Sequence[str] = ("surprisal",),
        num_threads: int | None = None,
    ) -> dict[str, np.ndarray]:
        actor = self._free.get()
        try:
            return dict(ray.get(actor.score_bytes.remote(data, offsets, signals)))
        finally:
            self._free.put(actor)

    def describe(self) -> dict[str, Any]:
        return self._lm.describe()

    def fingerprint(self) -> str:
        return self._lm.fingerprint()

    def save_pretrained(self, folder: str | os.PathLike[str]) -> None:
        self._lm.save_pretrained(folder)


@contextmanager
def pooled(lm: ByteLM) -> Iterator[PooledLM]:
    count, needs = _placement(lm)
    shared, scorer = _share(lm), ray.remote(max_restarts=10, max_task_retries=3, **needs)(_ScoringActor)
    actors = [scorer.remote(shared) for _ in range(count)]
    try:
        yield PooledLM(lm, actors)
    finally:
        for actor in actors:
            ray.kill(actor)
