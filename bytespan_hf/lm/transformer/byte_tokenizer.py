"""The tokenizer that our models are saved with, and the byte ids of anyone else's."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from ...core.errors import ByteSpanError
from ...tokenizer.saving import TOKENIZER_CONFIG, repair_config
from ...tokenizer.tokens import BYTES_IN_ID_ORDER, spell

_PADDING, _END_OF_TEXT = "<|padding|>", "<|endoftext|>"
# The ways in which vocabularies spell the 256 bytes: ByteLevel's, SentencePiece's fallback, and ByT5's.
_SPELLINGS = (
    list(spell(bytes(range(256)))),
    [f"<0x{byte:02X}>" for byte in range(256)],
    [chr(byte) for byte in range(256)],
)
_RESERVED = re.compile(r"<.+>|\[.+\]")


class ByteIds(NamedTuple):
    of_byte: np.ndarray
    end_of_text: int


def byte_ids(tokenizer: Any) -> ByteIds:
    """Where a tokenizer keeps each byte. Refuses one that is not byte-level."""
    vocabulary = tokenizer.get_vocab()
    spelling = max(_SPELLINGS, key=lambda tokens: sum(token in vocabulary for token in tokens))
    others = vocabulary.keys() - {*spelling, *tokenizer.all_special_tokens}
    subwords = [token for token in others if not _RESERVED.fullmatch(token)]
    advice = "Use a byte-level model, such as one from `bytespan train-lm`."
    if subwords:
        raise ByteSpanError(
            f"This is a subword model: its vocabulary has {len(subwords):,} tokens that are not single bytes, such as "
            f"{min(subwords, key=vocabulary.get)!r}. It predicts whole tokens, and ByteSpan needs a prediction for "
            f"every byte. {advice}"
        )
    missing = [byte for byte, token in enumerate(spelling) if token not in vocabulary]
    if missing:
        raise ByteSpanError(f"The model's tokenizer has no token for the byte 0x{missing[0]:02X}. {advice}")
    if tokenizer.eos_token_id is None:
        raise ByteSpanError("The model's tokenizer has no eos_token to start each document from. Give it one.")
    return ByteIds(np.array([vocabulary[token] for token in spelling], np.int64), tokenizer.eos_token_id)


def byte_tokenizer(context: int) -> Any:
    """One token a byte, numbered as the authors number them, with no added space."""
    from transformers import PreTrainedTokenizerFast

    tokens = [_PADDING, _END_OF_TEXT, *spell(BYTES_IN_ID_ORDER)]
    backend = Tokenizer(models.BPE({token: index for index, token in enumerate(tokens)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    backend.decoder = decoders.ByteLevel()
    return PreTrainedTokenizerFast(
        tokenizer_object=backend,
        pad_token=_PADDING,
        eos_token=_END_OF_TEXT,
        model_max_length=context,
        model_input_names=["input_ids", "attention_mask"],
        clean_up_tokenization_spaces=False,
    )


def save_tokenizer(tokenizer: Any, folder: Path) -> None:
    tokenizer.save_pretrained(folder)
    repair_config(folder / TOKENIZER_CONFIG, tokenizer)
