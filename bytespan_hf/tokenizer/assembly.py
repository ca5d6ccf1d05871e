"""A vocabulary in; a lossless WordPiece tokenizer of stock components out."""

import re
from collections.abc import Iterable, Sequence

from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, processors

from ..core.limits import MAX_PRETOKEN_BYTES
from .alphabet import is_spelling, spell
from .patterns import literal
from .pipeline import Pipeline
from .special import as_special
from .tokens import Token, spelling

_SPELLED = r"[!-~\x{a1}-\x{ac}\x{ae}-\x{143}]"
_FALLBACK_BYTE = re.compile(r"<0x..>")


def assemble(
    tokens: Sequence[Token],
    pipeline: Pipeline,
    special_tokens: Sequence[str | AddedToken],
    unknown: str | None,
    post_processor: processors.PostProcessor,
) -> Tokenizer:
    """Special tokens take the first ids, and the others follow in order."""
    prefix = pipeline.continuing_subword_prefix
    names = [str(token) for token in special_tokens]
    spellings = dict.fromkeys([*names, *(spelling(token, prefix) for token in tokens)])
    model = models.WordPiece(
        dict(zip(spellings, range(len(spellings)), strict=True)),
        # Every byte has a token and no pre-token is too long, so this name is never looked up.
        unk_token=unknown or "<|unk|>",
        continuing_subword_prefix=prefix,
        max_input_chars_per_word=MAX_PRETOKEN_BYTES,
    )
    tokenizer = Tokenizer(model)
    tokenizer.normalizer = pipeline.normalizer_component()
    tokenizer.pre_tokenizer = pipeline.pretokens.component()
    tokenizer.post_processor = post_processor
    tokenizer.add_special_tokens([as_special(token) for token in special_tokens])
    tokenizer.decoder = decoder_for(tokenizer, spellings)
    return tokenizer


def decoder_for(tokenizer: Tokenizer, vocabulary: Iterable[str]) -> decoders.Decoder:
    """The simplest decoder that is exact for this vocabulary and these added tokens."""
    prefix = tokenizer.model.continuing_subword_prefix
    added = [token.content for _, token in sorted(tokenizer.get_added_tokens_decoder().items())]
    steps = []
    if prefix:
        # ByteFallback has no token to act on. Seeing it, transformers matches stop strings against decoded tokens,
        # where it would otherwise take the prefix for text.
        steps = [decoders.ByteFallback()]
        if any(map(_FALLBACK_BYTE.fullmatch, vocabulary)):
            hide, restore = (Regex(rf"\A{literal(first)}(?=0x..>\z)") for first in "<\0")
            steps = [decoders.Replace(hide, "\0"), *steps, decoders.Replace(restore, "<")]
        # Only what could be a spelling loses its prefix, which spares most tokens that are added later.
        spared = "".join(rf"(?!{literal(name)}\z)" for name in added if name.startswith(prefix))
        steps.append(decoders.Replace(Regex(rf"\A{spared}{literal(prefix)}(?={_SPELLED}+\z)"), ""))
    # ByteLevel would read the é of an added token such as <é> as the spelling of one byte.
    respelled = [
        decoders.Replace(Regex(rf"\A{literal(name)}\z"), spell(name.encode()))
        for name in added
        if not name.isascii() and is_spelling(name)
    ]
    return decoders.Sequence([*steps, *respelled, decoders.ByteLevel()]) if steps or respelled else decoders.ByteLevel()
