"""Counts in, a vocabulary out: one module for each method."""

from collections.abc import Callable
from typing import Literal

from ..spans.counts import SpanCounts
from . import frequency, incremental, pruning, seeding
from .request import Learned, VocabRequest

MethodName = Literal["frequency", "incremental", "seeding", "pruning"]
METHODS: dict[str, Callable[[SpanCounts, VocabRequest], Learned]] = {
    "frequency": frequency.learn,
    "incremental": incremental.learn,
    "seeding": seeding.learn,
    "pruning": pruning.learn,
}
