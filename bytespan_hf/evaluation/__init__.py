"""The measures of the ByteSpan paper for any fast tokenizer, with baselines, tables and figures."""

from .baselines import train_baselines
from .comparison import compare, evaluate
from .lm_comparison import compare_lm, format_lm_table
from .report import format_table
from .vocabulary import vocabulary_overlap

__all__ = [
    "compare",
    "compare_lm",
    "evaluate",
    "format_lm_table",
    "format_table",
    "train_baselines",
    "vocabulary_overlap",
]
