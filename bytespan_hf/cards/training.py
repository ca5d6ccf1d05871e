"""Which of a tokenizer's recorded settings had a part in making it."""

from collections.abc import Mapping
from typing import Any

from .scores import part

_OF_THE_SIGNAL = ("signal", "constraint", "threshold", "threshold_percentile", "margin", "sample_bytes")
_INCIDENTAL = ("show_progress", "progress_format", "num_threads")


def applied_settings(record: Mapping[str, Any]) -> dict[str, Any]:
    """Without what is unset or switched off, and what the method or the constraint ignores.

    >>> applied_settings({"settings": {"method": "frequency", "seed_fraction": 0.5, "superwords": False}})
    {'method': 'frequency'}
    """
    settings = part(record, "settings")
    method, constraint = settings.get("method"), settings.get("constraint")
    applies = {
        "seed_fraction": method == "seeding",
        "boundary_weight": method == "pruning",
        "threshold": constraint != "monotonic",
        "threshold_percentile": constraint != "monotonic"
        and method != "incremental"
        and settings.get("threshold") is None,
        # The card has a table of the groups.
        "group_weights": False,
        "margin": constraint != "global",
        "sample_bytes": "scored_bytes" in part(record, "data"),
    }
    idle = [*_INCIDENTAL, *(() if uses_signal(record) else _OF_THE_SIGNAL)]
    return {
        name: value
        for name, value in settings.items()
        if applies.get(name, True) and name not in idle and value is not False and value not in (None, [])
    }


def uses_signal(record: Mapping[str, Any]) -> bool:
    settings = part(record, "settings")
    weight = {"pruning": "boundary_weight", "seeding": "seed_fraction"}.get(str(settings.get("method")))
    return weight is None or settings.get(weight) != 0
