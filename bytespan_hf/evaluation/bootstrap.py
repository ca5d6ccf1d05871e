"""How far a difference between two tokenizers could be chance, given the documents that it was measured on."""

from typing import Any

import numpy as np

MIN_DOCUMENTS = 10
_RESAMPLES = 2000
_MAX_GROUPS = 5000


class Costs:
    """What each document costs a tokenizer. Very many are dealt into groups, which are resampled in their place."""

    def __init__(self) -> None:
        self._documents, self._groups = 0, np.zeros(_MAX_GROUPS)

    def add(self, costs: Any) -> None:
        np.add.at(self._groups, (self._documents + np.arange(len(costs))) % _MAX_GROUPS, costs)
        self._documents += len(costs)

    def change_from(self, baseline: "Costs") -> dict[str, Any]:
        """The relative change of the total, and its 95% interval. Each resample takes the same documents from both."""
        pairs = np.stack([self._groups, baseline._groups])[:, : self._documents]
        ours, theirs = pairs.sum(axis=1).tolist()
        change: dict[str, Any] = {"value": ours / theirs - 1 if theirs else None, "interval": None}
        if self._documents >= MIN_DOCUMENTS:
            generator, count = np.random.default_rng(0), pairs.shape[1]
            totals = np.array([pairs.take(generator.integers(count, size=count), 1).sum(1) for _ in range(_RESAMPLES)])
            if totals[:, 1].all():
                change["interval"] = np.quantile(totals[:, 0] / totals[:, 1] - 1, [0.025, 0.975]).tolist()
        return change
