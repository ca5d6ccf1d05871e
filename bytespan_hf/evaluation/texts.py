"""A corpus as lists of strings, which is what other people's tokenizers take."""

from collections.abc import Iterator

from ..core.errors import empty_corpus
from ..core.progress import Advance
from ..corpus import Corpus, CorpusLike, as_corpus, documents_of, held_out_corpus
from ..corpus.fields import TextColumn, require_text


def open_texts(texts: CorpusLike, text_column: TextColumn, errors: str, *, held_out: bool = False) -> Corpus:
    source = (held_out_corpus if held_out else as_corpus)(texts, text_column, errors)
    require_text(source.columns)
    return source


def text_batches(source: Corpus, advance: Advance, role: str) -> Iterator[list[str]]:
    """The documents that are not empty. If there are none, the error says "There is no <role>"."""
    has_text = False
    for rows in source.read(["text"]):
        if texts := documents_of(rows):
            has_text = True
            yield texts
        advance(rows.input_bytes)
    if not has_text:
        raise empty_corpus(f"There is no {role}")
