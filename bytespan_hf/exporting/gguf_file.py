"""A vocabulary in llama.cpp's file format, of the one type that it reads by longest match."""

import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer

from ..core.errors import ByteSpanError, warn
from ..core.output import printable
from .agreement import DIGITS, PATTERN, LongestMatch, measure_agreement

_ROLES = ("bos", "eos", "unk", "sep", "pad", "mask")
# llama.cpp stops at tokens with these names without being told to.
_USUAL_STOPS = ("im_end", "eot_id", "eom_id", "end", "endoftext", "end_of_text", "return", "call")
_STOP_NAMES = {"<end_of_turn>", *(f"<|{name}|>" for name in _USUAL_STOPS)}


def checked_matcher(tokenizer: Tokenizer) -> LongestMatch:
    """Refuses a tokenizer whose ids would differ on any text, and warns if they would on some."""
    prefix = tokenizer.model.continuing_subword_prefix
    if prefix:
        raise _cannot_agree(f"it has one form of each token, and this tokenizer has a second one with {prefix!r}")
    if tokenizer.normalizer and all(tokenizer.normalizer.normalize_str(text) != text for text in "aA"):
        raise _cannot_agree("it has no normalizer, and this one changes even a plain word, as a prefix space does")
    matcher = LongestMatch(tokenizer)
    for caveat in list(_caveats(matcher)):
        warn(printable(caveat))
    return matcher


def _caveats(matcher: LongestMatch) -> Iterator[str]:
    """What makes ids differ on some texts. Refuses a pattern that makes them differ within a few characters."""
    tokenizer = matcher.tokenizer
    found = measure_agreement(tokenizer, matcher.encode_batch, matcher.cause, matcher.short_texts())
    differences = found["differences"]
    if len(tokenizer.pre_tokenizer.pre_tokenize_str("two words")) == 1:
        yield (
            "This tokenizer's pre-tokens run on over words, until a length cap or the pattern cuts them inside "
            "ordinary text. llama.cpp makes no cuts, so its ids will differ on many documents. "
            "Measure the share with texts (--text)."
        )
    elif PATTERN in differences:
        example = differences[PATTERN]["example"]
        raise _cannot_agree(f"it makes no cuts, and here tokens match across the pattern's cuts, as in {example!r}")
    if DIGITS in differences:
        yield (
            f"llama.cpp does not cut numbers into groups, so its ids differ on some, such as "
            f"{differences[DIGITS]['example']!r}. With max_digits=1, or none, they agree."
        )
    if tokenizer.normalizer:
        yield "llama.cpp has no normalizer, so its ids agree only on text that is normalized before it is sent."
    added = matcher.added.values()
    odd = [t.content for t in added if t.lstrip or t.rstrip or t.single_word or "\\" in t.content]
    if odd:
        yield (
            "llama.cpp ignores lstrip, rstrip and single_word, and may miss an added token with a backslash, so its "
            f"ids can differ around {', '.join(map(repr, odd))}."
        )
    if framing := tokenizer.encode("").tokens:
        yield (
            f"llama.cpp adds no tokens around a text with this type of vocabulary. Write {' and '.join(framing)} into "
            "the prompt or the chat template yourself."
        )


def _cannot_agree(reason: str) -> ByteSpanError:
    return ByteSpanError(
        f'llama.cpp cannot give this tokenizer\'s ids: {reason}. Train with continuing_subword_prefix="" and '
        'pre_tokenizer="general" (--no-prefix --pre-tokenizer general), and without add_prefix_space.'
    )


def write_gguf(matcher: LongestMatch, wrapper: Any, further_eos_ids: list[int], path: Path) -> None:
    from gguf import GGUFWriter, TokenType

    names = [_escaped(piece) for piece in matcher.token_bytes]
    types = [TokenType.NORMAL] * len(matcher.token_bytes)
    for index, token in matcher.added.items():
        names[index] = token.content.replace("\\", "\\\\")
        types[index] = TokenType.CONTROL if token.special else TokenType.USER_DEFINED
    # llama.cpp wants an architecture even for a vocabulary alone.
    writer = GGUFWriter(path, "llama")
    writer.add_tokenizer_model("rwkv")
    writer.add_token_list(names)
    writer.add_token_types(types)
    for role in _ROLES:
        index = getattr(wrapper, f"{role}_token_id")
        if index is not None:
            getattr(writer, f"add_{role}_token_id")(index)
    # The format has room for two more: the end of a turn and the end of a message. Those that need it go first.
    known_names = _STOP_NAMES - ({"<|end|>"} if "<|call|>" in names else set())
    further_eos_ids = sorted(further_eos_ids, key=lambda index: names[index] in known_names)
    for add_id, index in zip((writer.add_eot_token_id, writer.add_eom_token_id), further_eos_ids, strict=False):
        add_id(index)
    if left_out := [index for index in further_eos_ids[2:] if names[index] not in known_names]:
        warn(
            f"llama.cpp stops at three tokens and at a few usual names, so it will not stop at the ids {left_out} of "
            "generation_config.json. Give their text as stop strings in each request."
        )
    # Told that the vocabulary adds these, llama.cpp would drop them from a chat and then not add them.
    writer.add_add_bos_token(False)
    writer.add_add_eos_token(False)
    templates = wrapper.chat_template
    if isinstance(templates, dict):
        templates = [{"name": name, "template": template} for name, template in templates.items()]
    if templates:
        writer.add_chat_template(templates)
    with closing(writer):
        writer.write_header_to_file()
        writer.write_kv_data_to_file()


def _escaped(piece: bytes) -> str:
    """Punctuation too: llama.cpp takes any token named </s> or the like for special, and no name may stand twice."""
    return re.sub(rb"[^a-zA-Z0-9]", lambda found: b"\\x%02x" % found.group()[0], piece).decode()
