"""ByteSpan tokenizers for Hugging Face.

>>> from bytespan_hf import ByteSpanTrainer
>>> ByteSpanTrainer(vocab_size=32_000)
ByteSpanTrainer(vocab_size=32000)
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.4.0"

if TYPE_CHECKING:
    from .core.errors import ByteSpanError as ByteSpanError
    from .corpus import read_files as read_files
    from .encoding.encoder import Encoder as Encoder
    from .encoding.tokenizing import tokenize_dataset as tokenize_dataset
    from .encoding.tokenizing import tokenize_files as tokenize_files
    from .evaluation import evaluate as evaluate
    from .evaluation.auditing import audit as audit
    from .exporting import export as export
    from .hub import push_to_hub as push_to_hub
    from .inspection import inspect_files as inspect_files
    from .lm.loading import load_lm as load_lm
    from .lm.ngram import NgramLM as NgramLM
    from .lm.scoring import score_dataset as score_dataset
    from .lm.scoring import score_files as score_files
    from .lm.subsets import split_corpus as split_corpus
    from .lm.transformer import TransformerLM as TransformerLM
    from .spans.constraints import segment as segment
    from .spans.counts import SpanCounts as SpanCounts
    from .tokenizer.reserved import name_reserved_tokens as name_reserved_tokens
    from .trainer import ByteSpanTrainer as ByteSpanTrainer
else:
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
        "name_reserved_tokens": ".tokenizer.reserved",
        "push_to_hub": ".hub",
        "read_files": ".corpus",
        "score_dataset": ".lm.scoring",
        "score_files": ".lm.scoring",
        "segment": ".spans.constraints",
        "split_corpus": ".lm.subsets",
        "tokenize_dataset": ".encoding.tokenizing",
        "tokenize_files": ".encoding.tokenizing",
    }
    __all__ = list(_MODULES)

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_MODULES[name], __name__), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
