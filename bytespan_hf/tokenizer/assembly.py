"""A vocabulary in; a lossless WordPiece tokenizer of stock components out."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence

from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, processors

from ..core.errors import ByteSpanError
from ..core.libraries import explained
from ..core.limits import MAX_PRETOKEN_BYTES
from .patterns import literal
from .pipeline import Pipeline
from .tokens import is_spelling, spell

_SPELLED = r"[!-~\x{a1}-\x{ac}\x{ae}-\x{143}]"
# transformers' `train_new_from_iterator` would give a WordPiece that loses text. It fails if the template knows a token
# that the new vocabulary lacks, even one that it never adds.
_STOPS_RETRAINING = "<|to train a new tokenizer like this one, use bytespan_hf.ByteSpanTrainer|>"
_FALLBACK_BYTE = re.compile(r"<0x..>")


def assemble(
    ids: dict[str, int],
    pipeline: Pipeline,
    added_tokens: Sequence[AddedToken],
    unknown: str | None,
    post_processor: processors.PostProcessor,
) -> Tokenizer:
    """`ids` has every token as the file spells it, the special and other added tokens too."""
    prefix = pipeline.continuing_subword_prefix
    # `_STOPS_RETRAINING` does not work within a Sequence. A retrained model must then fail rather than lose a byte.
    if isinstance(post_processor, processors.Sequence):
        unknown = _STOPS_RETRAINING
    model = models.WordPiece(
        ids,
        # Every byte has a token and no pre-token is too long, so this name is never looked up.
        unk_token=unknown or "<|unk|>",
        continuing_subword_prefix=prefix,
        max_input_chars_per_word=MAX_PRETOKEN_BYTES,
    )
    tokenizer = Tokenizer(model)
    tokenizer.normalizer = pipeline.normalizer_component()
    tokenizer.pre_tokenizer = pipeline.pretokens.component(token.content for token in added_tokens if token.special)
    tokenizer.post_processor = post_processor
    tokenizer.add_tokens(list(added_tokens))
    tokenizer.decoder = decoder_for(tokenizer, ids)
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


_TYPE_ID = re.compile(r":\d+$")


def post_processor(
    template: str | Sequence[str] | None, special_ids: Mapping[str, int], trim_offsets: bool, add_prefix_space: bool
) -> processors.PostProcessor:
    """Without a template for two texts, each is framed as one is."""
    given = "$A" if template is None else template
    if isinstance(given, str):
        given = [given]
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
    unknown = sorted(named - set(special_ids))
    if unknown:
        raise ByteSpanError(
            f"The template names {', '.join(map(repr, unknown))}, but the special tokens are {list(special_ids)}. "
            "Add what is missing to special_tokens, or give it a role, as with bos_token= or eos_token=."
        )
    with explained(f"template={template!r} cannot be read", "Spell it as TemplateProcessing does."):
        ids = [(name, special_ids[name]) for name in sorted(named)] + [(_STOPS_RETRAINING, 0)]
        framing = processors.TemplateProcessing(single=single, pair=pair, special_tokens=ids)
    if not trim_offsets:
        return framing
    return processors.Sequence([processors.ByteLevel(add_prefix_space=add_prefix_space, trim_offsets=True), framing])


def renamed_in(template: str, rename: Callable[[str], str]) -> str:
    """The template with other names for its special tokens."""
    names = ((_TYPE_ID.sub("", piece), piece) for piece in template.split())
    return " ".join(rename(name) + piece[len(name) :] for name, piece in names)
