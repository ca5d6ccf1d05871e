"""Tokens that the user asks for: strings as they stand in text, or all those of an earlier tokenizer."""

import json
import os
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

from tokenizers import Tokenizer, models

from ..core.errors import ByteSpanError, utf8
from ..tokenizer.components import as_json
from ..tokenizer.loading import load_tokenizer
from ..tokenizer.pipeline import Pipeline
from ..tokenizer.pretokens import has_fewer_cuts, preset_of
from ..tokenizer.tokens import CONTINUES, Token, is_spelling, unspell

_SPELLED_SPACE = "Ġ"


def is_tokenizer(value: Any) -> bool:
    # Looked up on the class, since a lazy dataset may answer to any attribute.
    return isinstance(value, Tokenizer) or hasattr(type(value), "convert_ids_to_tokens")


def required_tokens(given: Any, pipeline: Pipeline) -> list[Token]:
    """The tokens, in each form that they need under this pipeline."""
    if is_tokenizer(given):
        return _tokens_of_earlier(load_tokenizer(given), pipeline)
    for text in given or ():
        if not isinstance(text, str) or not text:
            raise ByteSpanError(f"{text!r} cannot be used in required_tokens. Give strings that are not empty.")
    return _tokens_of_strings(tuple(given), pipeline) if given else []


@lru_cache(maxsize=2)
def _tokens_of_strings(texts: tuple[str, ...], pipeline: Pipeline) -> list[Token]:
    pre_tokenizer = pipeline.pretokens.component()
    normalize = pipeline.normalize
    tokens = []
    for text in texts:
        data = utf8(text)
        # A special token is one token already, and so is a byte.
        if text in pipeline.special_tokens or len(data) == 1:
            continue
        if normalize is not None and normalize(text) != text:
            raise ByteSpanError(
                f"The required token {text!r} could never be found, since the normalizer makes it {normalize(text)!r}. "
                "Give it in that form."
            )
        for special in pipeline.special_tokens:
            if special in text:
                raise ByteSpanError(f"The required token {text!r} holds the special token {special!r}. Leave it out.")
        pieces = [text[start:end] for _, (start, end) in pre_tokenizer.pre_tokenize_str(text)]
        if len(pieces) > 1:
            raise ByteSpanError(
                f"The required token {text!r} can never be one token, since the pre-tokenizer cuts it into {pieces}. "
                "Require the pieces, choose another pre_tokenizer, or make it a special token. To keep all the tokens "
                "of an earlier tokenizer, give that tokenizer itself."
            )
        tokens.append((data, 0))
    return tokens


def _tokens_of_earlier(earlier: Tokenizer, pipeline: Pipeline) -> list[Token]:
    """In the order of their ids, which they therefore keep if the special tokens are the same."""
    prefix = pipeline.continuing_subword_prefix
    if has_fewer_cuts(earlier):
        cuts_alike = preset_of(earlier) == pipeline.pretokens
    else:
        own_cuts = as_json("pre_tokenizer", pipeline.pretokens.component())
        cuts_alike = as_json("pre_tokenizer", earlier.pre_tokenizer) == own_cuts
    is_alike = (
        isinstance(earlier.model, models.WordPiece)
        and earlier.model.continuing_subword_prefix == prefix
        and cuts_alike
        and as_json("normalizer", earlier.normalizer) == as_json("normalizer", pipeline.normalizer_component())
    )
    if not is_alike:
        raise ByteSpanError(
            "The tokenizer in required_tokens prepares text in another way than this trainer would. It must be one of "
            "ours, and the trainer needs its pre_tokenizer, continuing_subword_prefix, max_digits, superwords, "
            "normalizer and add_prefix_space. Its card lists them."
        )
    added = earlier.get_added_tokens_decoder()
    for token in added.values():
        if token.content not in pipeline.special_tokens:
            raise ByteSpanError(
                f"The tokenizer in required_tokens has the added token {token.content!r}, which would be lost. "
                "List it in special_tokens."
            )
    tokens = []
    for name, index in sorted(earlier.get_vocab().items(), key=lambda item: item[1]):
        if index not in added and is_spelling(name):
            continues = bool(prefix) and name.startswith(prefix) and name != prefix
            tokens.append((unspell(name.removeprefix(prefix)), CONTINUES) if continues else (unspell(name), 0))
    return tokens


def warnings_about_earlier(tokenizer: Any) -> Iterator[str]:
    if has_fewer_cuts(load_tokenizer(tokenizer)):
        yield (
            "The tokenizer in required_tokens is from version 0.2, which made no cut before a word that follows "
            "punctuation, a digit or a line end. Its tokens keep their ids, but the new tokenizer makes those cuts: "
            '"(name" becomes "(" and "name", where it was "(" and "##name". Tokenize your data again, and train the '
            "model on it before you use the two together."
        )


def warnings_about_strings(texts: Sequence[str]) -> Iterator[str]:
    """Warnings for words that were probably meant to follow a space."""
    if any(text.startswith(" ") for text in texts):
        return
    for text in texts:
        if text.startswith(_SPELLED_SPACE):
            yield f"In required_tokens, the Ġ of {text!r} is taken as a letter. For a space, write {' ' + text[1:]!r}."
            return
    for text in texts:
        if text[0].lower() != text[0].upper():
            yield (
                f"None of required_tokens starts with a space, so {text!r} may be split where it follows one. "
                f"For running text, give {' ' + text!r} too."
            )
            return


def read_required_tokens(path: str) -> Any:
    """From a file with one on each line or a JSON list of them, or else from a tokenizer's folder or file."""
    from ..corpus.files.streams import DecodingError, open_text

    if os.path.isdir(path) or os.path.basename(path) == "tokenizer.json":
        return load_tokenizer(path)
    try:
        with open_text(path) as file:
            content = file.read()
    except DecodingError:
        raise ByteSpanError(f"{path} is neither UTF-8 nor UTF-16. Save the required tokens as UTF-8.") from None
    if path.lower().endswith(".json") or content.lstrip().startswith(('["', "[\n", "[\r")):
        try:
            tokens = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise ByteSpanError(f"{path} is not valid JSON ({error}). Correct it.") from None
        if not isinstance(tokens, list):
            raise ByteSpanError(f'{path} must hold a list of strings, such as [" kinase"].')
    else:
        tokens = [line for line in content.replace("\r", "\n").split("\n") if line.strip()]
    if not tokens:
        raise ByteSpanError(f"{path} holds no tokens. Write one on each line, with any space before it.")
    return tokens
