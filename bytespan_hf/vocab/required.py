"""Tokens that the user asks for: strings as they stand in text, or all those of an earlier tokenizer."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer

from ..core.errors import ByteSpanError, utf8
from ..core.inputs import protect
from ..corpus.fields import USUAL_ROLES
from ..corpus.origin import Origin, add_accounts
from ..tokenizer.components import as_json, is_byte_wordpiece
from ..tokenizer.loading import load_tokenizer
from ..tokenizer.pipeline import Pipeline
from ..tokenizer.pretokens import has_fewer_cuts, preset_of
from ..tokenizer.tokens import CONTINUES, Token, token_of, unspell

_SPELLED_SPACE = "Ġ"
_MOST_ROLES = 20
# A string that can be in one pre-token with any of these is needed with the prefix too.
_LEADS = ("a", "1", "(")
_ANOTHER_TOKENIZER = (
    "Only a tokenizer of ours can be extended. To require the strings of another, such as GPT-2's, train with its "
    'pre_tokenizer and continuing_subword_prefix="", and give them as text: texts = [old.decode([i]) for i in '
    'old.get_vocab().values()], and then required_tokens=[text for text in texts if "\\ufffd" not in text '
    "and len(text) <= 64]."
)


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
                f"of an earlier tokenizer of ours, give that tokenizer itself. {_ANOTHER_TOKENIZER}"
            )
        tokens.append((data, 0))
        is_inner = any(len(pre_tokenizer.pre_tokenize_str(lead + text)) == 1 for lead in _LEADS)
        if is_inner and pipeline.continuing_subword_prefix:
            tokens.append((data, CONTINUES))
    return tokens


def commonest_roles(origin: Origin, min_documents: int, forbidden: Sequence[re.Pattern[str]]) -> list[str]:
    """Those that enough different chats have. The usual ones say nothing about a corpus, so one chat is enough."""
    account = add_accounts(origin.reading, origin.reading_for_scoring)
    # An earlier release stored the names alone.
    chats = {role: 0 for role in account.get("roles", ()) if role in USUAL_ROLES or min_documents <= 1}
    for role, facts in account.get("role_documents", {}).items():
        documents = facts.get("short", 0) + len(facts.get("hashes", ()))
        if role in USUAL_ROLES or documents >= min_documents:
            chats[role] = facts["chats"]
    roles = [role for role in chats if not any(pattern.search(role) for pattern in forbidden)]
    return sorted(roles, key=lambda role: (-chats[role], role))[:_MOST_ROLES]


def tokens_of_roles(roles: Sequence[str], pipeline: Pipeline) -> list[Token]:
    """A chat template puts a role's name after a special token, where it is a text of its own."""
    tokens = []
    for role in roles:
        text = " " * pipeline.add_prefix_space + (pipeline.normalize(role) if pipeline.normalize else role)
        if not any(special in text for special in pipeline.special_tokens):
            tokens += [(unspell(piece), 0) for piece, _ in pipeline.pretokens.component().pre_tokenize_str(text)]
    return tokens


def forbidden_patterns(given: Iterable[Any]) -> list[re.Pattern[str]]:
    patterns = []
    for pattern in given:
        try:
            patterns.append(re.compile(pattern))
            matches_nothing = patterns[-1].search("")
        except (re.error, TypeError, OverflowError) as error:
            raise ByteSpanError(
                f"{pattern!r} in forbidden is not a regular expression for Python's re ({error}). Correct it, or use "
                "re.escape() for plain text."
            ) from None
        if matches_nothing:
            raise ByteSpanError(
                f"{pattern!r} in forbidden matches empty text, and so any token. Write + in place of *, or correct it."
            )
    return patterns


def check_not_forbidden(tokens: Iterable[Token], patterns: Sequence[re.Pattern[str]]) -> None:
    for data, _ in tokens:
        text = data.decode(errors="surrogateescape")
        for pattern in patterns:
            if len(data) > 1 and pattern.search(text):
                raise ByteSpanError(
                    f"The token {text!r} is required, but the forbidden pattern {pattern.pattern!r} matches it. "
                    "Leave out the token, or narrow the pattern."
                )


def _tokens_of_earlier(earlier: Tokenizer, pipeline: Pipeline) -> list[Token]:
    if not is_byte_wordpiece(earlier):
        raise ByteSpanError(f"The tokenizer in required_tokens is not from ByteSpanTrainer. {_ANOTHER_TOKENIZER}")
    prefix = pipeline.continuing_subword_prefix
    if has_fewer_cuts(earlier):
        cuts_alike = preset_of(earlier) == pipeline.pretokens
    else:
        cuts_alike = pipeline.pretokens.is_that_of(earlier)
    is_alike = (
        earlier.model.continuing_subword_prefix == prefix
        and cuts_alike
        and as_json("normalizer", earlier.normalizer) == as_json("normalizer", pipeline.normalizer_component())
    )
    if not is_alike:
        raise ByteSpanError(
            "The tokenizer in required_tokens prepares text in another way than this trainer would. The trainer needs "
            "its pre_tokenizer, continuing_subword_prefix, max_digits, superwords, normalizer and "
            "add_prefix_space. Its card lists them."
        )
    added = earlier.get_added_tokens_decoder()
    for token in added.values():
        if token.content not in pipeline.special_tokens:
            raise ByteSpanError(
                f"The tokenizer in required_tokens has the added token {token.content!r}, which would be lost. "
                "Give it again, in special_tokens, added_tokens or reserved_tokens."
            )
    by_id = sorted((index, token_of(name, prefix)) for name, index in earlier.get_vocab().items() if index not in added)
    return [token for _, token in by_id if token]


def earlier_names(given: Any) -> list[str]:
    """If `given` is a tokenizer, all of its tokens, in the order of their ids."""
    ids = load_tokenizer(given).get_vocab() if is_tokenizer(given) else {}
    return sorted(ids, key=ids.__getitem__)


def check_promises(trained: Tokenizer, given: Any) -> None:
    """Refuse a result in which an earlier tokenizer's id has moved."""
    for name, index in load_tokenizer(given).get_vocab().items() if is_tokenizer(given) else ():
        if trained.token_to_id(name) != index:
            raise ByteSpanError(
                f"The token {name!r} has the id {index} in required_tokens, and would have "
                f"{trained.token_to_id(name)}, which would ruin a model's embeddings. Nothing was saved. Give the "
                "tokenizer as it was trained, with no gaps in its ids."
            )


def warnings_about_overlaps(trained: Tokenizer, given: Any) -> Iterator[str]:
    """Longest match takes no notice of "[Se]" after a token that ends in "[", nor of " theremin" after " of the".

    Any word can be split in that way, so only strings that start with a symbol or a space are tried.
    """
    texts = [] if is_tokenizer(given) else [text for text in given or () if re.match(r"\W\S", text)]
    rests = {text[:end]: text[end:] for text in texts for end in range(1, len(text))}
    for token in trained.decode_batch([[index] for index in range(trained.get_vocab_size())]) if rests else ():
        for start in range(1, len(token)):
            if token[start:] in rests and token[:start].strip():
                required = token[start:] + rests[token[start:]]
                example = token[:start] + required
                pieces = trained.decode_batch([[index] for index in trained.encode(example).ids])
                if not any(required in piece for piece in pieces):
                    yield (
                        f"The token {token!r} takes the start of the required token {required!r}, so {example!r} is "
                        f"encoded as {pieces}. To rule that out, give a pre_tokenizer that cuts before {required!r}."
                    )
                    return


def likely_mistakes(given: Any) -> Iterator[str]:
    if not is_tokenizer(given):
        yield from _missing_spaces(given or ())
    elif has_fewer_cuts(load_tokenizer(given)):
        yield (
            "The tokenizer in required_tokens is from version 0.2, which made no cut before a word that follows "
            "punctuation, a digit or a line end. Its tokens keep their ids, but the new tokenizer makes those cuts: "
            '"(name" becomes "(" and "name", where it was "(" and "##name". Tokenize your data again, and train the '
            "model on it before you use the two together."
        )


def _missing_spaces(texts: Sequence[str]) -> Iterator[str]:
    """Warnings for words that were probably meant to follow a space."""
    if any(text.startswith(" ") and text.strip() for text in texts):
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


def read_file(path: Path) -> Any:
    """The tokens in a file with one on each line or a JSON list of them, or else the tokenizer there."""
    if path.is_dir() or path.name == "tokenizer.json":
        return load_tokenizer(path)
    protect(path, is_data=True)
    try:
        data = path.read_bytes()
        content = data.decode(json.detect_encoding(data))
    except OSError as error:
        raise ByteSpanError(f"Cannot read the required tokens in {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise ByteSpanError(f"{path} is neither UTF-8 nor UTF-16. Save the required tokens as UTF-8.") from None
    if path.suffix.lower() == ".json" or content.lstrip().startswith(('["', "[\n", "[\r")):
        try:
            tokens = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise ByteSpanError(f"{path} is not valid JSON ({error}). Correct it.") from None
        if not isinstance(tokens, list):
            raise ByteSpanError(f'{path} must hold a list of strings, such as [" kinase"].')
    else:
        tokens = [line for line in content.replace("\r", "\n").split("\n") if line]
    if not tokens:
        raise ByteSpanError(f"{path} holds no tokens. Write one on each line, with any space before it.")
    return tokens
