"""Tokenizers that were pickled by version 0.1 look for their class here."""

from ..tokenizer.pretrained import ByteSpanTokenizer

__all__ = ["ByteSpanTokenizer"]
