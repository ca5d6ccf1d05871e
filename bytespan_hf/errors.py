"""Pickled errors, and programs that copied the name from a traceback, look for these classes here."""

from .core.errors import ByteSpanError, MissingExtraError

__all__ = ["ByteSpanError", "MissingExtraError"]
