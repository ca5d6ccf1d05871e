"""The post-processor: special tokens around a text, and trimmed offsets."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from tokenizers import processors

from ..core.errors import ByteSpanError

_TYPE_ID = re.compile(r":\d+$")


def post_processor(
    template: Any, special_tokens: Sequence[str], trim_offsets: bool, add_prefix_space: bool
) -> processors.PostProcessor:
    """Special tokens have the first ids, in order. Without a template for two texts, each is framed as one is."""
    given = ["$A"] if template is None else [template] if isinstance(template, str) else template
    if not isinstance(given, Sequence) or len(given) not in (1, 2) or not all(isinstance(each, str) for each in given):
        raise ByteSpanError(
            f'template={template!r} cannot be used. Give a string such as "<s> $A </s>", or a pair of strings: '
            "for one text and for two."
        )
    single = given[0].split()
    second = [f"{'$B' if piece.startswith('$') else _TYPE_ID.sub('', piece)}:1" for piece in single]
    pair = given[1].split() if len(given) == 2 else single + second
    for pieces, wanted in ((single, ["$A"]), (pair, ["$A", "$B"])):
        texts = ["$B" if piece[1:2] in ("B", "b") else "$A" for piece in pieces if piece.startswith("$")]
        if sorted(texts) != wanted:
            raise ByteSpanError(
                f"The template {' '.join(pieces)!r} must hold {' and '.join(wanted)} once, with spaces around, "
                'as in "<s> $A </s>". In a shell, put it in single quotes.'
            )
    named = {_TYPE_ID.sub("", piece) for piece in single + pair if not piece.startswith("$")}
    if unknown := sorted(named - set(special_tokens)):
        raise ByteSpanError(
            f"The template names {', '.join(map(repr, unknown))}, but the special tokens are {list(special_tokens)}. "
            "Add what is missing to special_tokens, or give it a role, as with bos_token= or eos_token=."
        )
    try:
        ids = [(name, special_tokens.index(name)) for name in sorted(named)]
        framing = processors.TemplateProcessing(single=single, pair=pair, special_tokens=ids)
    except Exception as error:
        raise ByteSpanError(
            f"template={template!r} cannot be read ({error}). Spell it as TemplateProcessing does."
        ) from None
    if not trim_offsets:
        return framing
    return processors.Sequence([processors.ByteLevel(add_prefix_space=add_prefix_space, trim_offsets=True), framing])


def renamed_in(template: str, rename: Callable[[str], str]) -> str:
    """The template with other names for its special tokens."""
    names = ((_TYPE_ID.sub("", piece), piece) for piece in template.split())
    return " ".join(rename(name) + piece[len(name) :] for name, piece in names)
