"""A vocabulary in; a lossless WordPiece tokenizer of stock components out."""

from collections.abc import Sequence

from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, processors

from ..core.limits import MAX_PRETOKEN_BYTES
from .alphabet import spell, unspell
from .pretokens import PreTokenizer, literal
from .special import as_special
from .tokens import Token, spelling


def assemble(
    tokens: Sequence[Token],
    special_tokens: Sequence[str | AddedToken],
    prefix: str,
    unknown: str | None,
    add_prefix_space: bool,
) -> Tokenizer:
    """Special tokens take the first ids, and the others follow in order."""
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
    if add_prefix_space:
        # ByteLevel's own option would put a space before every piece that the Split before it has made.
        tokenizer.normalizer = normalizers.Sequence(
            [normalizers.Prepend(" "), normalizers.Replace(Regex(r"\A  "), " ")]
        )
    tokenizer.pre_tokenizer = PreTokenizer(prefix).component()
    tokenizer.decoder = _decoder(prefix, names)
    tokenizer.post_processor = processors.TemplateProcessing(single="$A", pair="$A $B:1")
    tokenizer.add_special_tokens([as_special(token) for token in special_tokens])
    return tokenizer


def _decoder(prefix: str, special_tokens: Sequence[str]) -> decoders.Decoder:
    steps = []
    if prefix:
        spared = "".join(rf"(?!{literal(name)}\z)" for name in special_tokens if name.startswith(prefix))
        steps.append(decoders.Replace(Regex(rf"\A{spared}{literal(prefix)}(?=.)"), ""))
    # ByteLevel would read the é of a special token such as <é> as the spelling of one byte.
    for name in special_tokens:
        if not name.isascii() and _is_spelling(name):
            steps.append(decoders.Replace(Regex(rf"\A{literal(name)}\z"), spell(name.encode())))
    return decoders.Sequence([*steps, decoders.ByteLevel()])


def _is_spelling(text: str) -> bool:
    try:
        return bool(unspell(text))
    except KeyError:
        return False
