"""Measures for any fast tokenizer, the paper's among them, with baselines, tables and figures."""

from ..tokenizer.loading import load_tokenizer
from .auditing import check_table_path
from .baselines import baselines_for, train_baselines
from .comparison import Yardstick, compare, evaluate
from .lm_comparison import compare_lm
from .pieces import constraint_pieces, format_pieces, text_threshold, token_pieces
from .report import check_report_path, format_lm_table, format_table, write_report
from .vocabulary import overlap_matrix, vocabulary_overlap

__all__ = [
    "Yardstick",
    "baselines_for",
    "check_report_path",
    "check_table_path",
    "compare",
    "compare_lm",
    "constraint_pieces",
    "evaluate",
    "format_lm_table",
    "format_pieces",
    "format_table",
    "load_tokenizer",
    "overlap_matrix",
    "text_threshold",
    "token_pieces",
    "train_baselines",
    "vocabulary_overlap",
    "write_report",
]
