"""What the same content costs in each language."""

from collections.abc import Collection, Mapping
from statistics import fmean
from typing import Any

import numpy as np


def gini(costs: Collection[float]) -> float:
    """Half the mean difference between two of the costs, over their mean. It is 0 when all are equal.

    >>> gini([5, 5, 5]), gini([1, 3])
    (0.0, 0.25)
    """
    values = np.array(list(costs), float)
    return float(np.abs(values[:, None] - values).mean() / (2 * values.mean()))


def measure_parity(tokens: Mapping[str, int]) -> dict[str, Any]:
    """From the tokens that parallel text takes in each language."""
    fewest = max(min(tokens.values()), 1)
    return {
        "gini": gini(tokens.values()) if any(tokens.values()) else None,
        "mean_tokens": fmean(tokens.values()),
        "most_tokens": max(tokens.values()),
        "languages": {label: {"tokens": own, "against_cheapest": own / fewest} for label, own in tokens.items()},
    }
