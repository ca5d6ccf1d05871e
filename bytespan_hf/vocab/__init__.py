"""Counts in, a vocabulary out: one module for each method."""

from collections.abc import Callable

from ..spans.counts import SpanCounts
from . import frequency, incremental, pruning, seeding
from .request import Learned, VocabRequest

METHODS: dict[str, Callable[[SpanCounts, VocabRequest], Learned]] = {
    "frequency": frequency.learn,
    "incremental": incremental.learn,
    "seeding": seeding.learn,
    "pruning": pruning.learn,
}
