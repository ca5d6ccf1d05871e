"""Any input as a `Corpus`: files by `read_files`, and Python's objects by `as_corpus`."""

from .corpus import Corpus, Rows, documents_of, repeatable, text_buffers
from .fields import TextColumn
from .files.reader import ReadOptions, read_files
from .objects import CorpusLike, as_corpus, held_out_corpus
from .reading import ErrorHandling

__all__ = [
    "Corpus",
    "CorpusLike",
    "ErrorHandling",
    "ReadOptions",
    "Rows",
    "TextColumn",
    "as_corpus",
    "documents_of",
    "held_out_corpus",
    "read_files",
    "repeatable",
    "text_buffers",
]
