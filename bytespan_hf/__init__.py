"""ByteSpan tokenizers for Hugging Face.

>>> from bytespan_hf import ByteSpanTrainer
>>> ByteSpanTrainer(vocab_size=32_000)
ByteSpanTrainer(vocab_size=32000)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .core.errors import ByteSpanError
    from .corpus.files import read_files
    from .corpus.subsets import split_corpus
    from .encoding.encoder import Encoder
    from .encoding.tokenizing import tokenize_files
    from .evaluation import evaluate
    from .evaluation.auditing import audit
    from .exporting import export
    from .hub import push_to_hub
    from .inspection import inspect_files
    from .lm.loading import load_lm
    from .lm.ngram import NgramLM
    from .lm.scoring import score_dataset, score_files
    from .lm.transformer import TransformerLM
    from .spans.constraints import segment
    from .spans.counts import SpanCounts
    from .trainer import ByteSpanTrainer

__version__ = "0.4.0"
__all__ = [
    "ByteSpanError",
    "ByteSpanTrainer",
    "Encoder",
    "NgramLM",
    "SpanCounts",
    "TransformerLM",
    "audit",
    "evaluate",
    "export",
    "inspect_files",
    "load_lm",
    "push_to_hub",
    "read_files",
    "score_dataset",
    "score_files",
    "segment",
    "split_corpus",
    "tokenize_files",
]

# Names load on first use, so that importing the package costs nothing.
_MODULES = {
    "ByteSpanError": ".core.errors",
    "ByteSpanTrainer": ".trainer",
    "Encoder": ".encoding.encoder",
    "NgramLM": ".lm.ngram",
    "SpanCounts": ".spans.counts",
    "TransformerLM": ".lm.transformer",
    "audit": ".evaluation.auditing",
    "evaluate": ".evaluation",
    "export": ".exporting",
    "inspect_files": ".inspection",
    "load_lm": ".lm.loading",
    "push_to_hub": ".hub",
    "read_files": ".corpus.files",
    "score_dataset": ".lm.scoring",
    "score_files": ".lm.scoring",
    "segment": ".spans.constraints",
    "split_corpus": ".corpus.subsets",
    "tokenize_files": ".encoding.tokenizing",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
