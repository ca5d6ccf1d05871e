"""Open either kind of model."""

import json
import os
from typing import TYPE_CHECKING, Any

from ..core.errors import ByteSpanError
from ..core.libraries import explained, require_extra
from ..core.paths import PathLike
from .base import ByteLM
from .location import Location
from .ngram import NgramLM
from .transformer.runtime import Precision

if TYPE_CHECKING:
    import torch

_NGRAM = "bytespan_ngram"


def load_lm(
    name: PathLike,
    subfolder: str | None = None,
    *,
    revision: str | None = None,
    token: str | bool | None = None,
    context: int | None = None,
    stride: int | None = None,
    device: str | None = None,
    dtype: "Precision | torch.dtype | None" = None,
    batch_size: int | None = None,
) -> ByteLM:
    """Load an n-gram model or any byte-level causal model. Neither remote code nor pickles are ever loaded.

    Args:
        name: A folder, or the name of a Hub repository.
        subfolder: Where the model is inside it.
        revision, token: As in transformers.
        context, stride, device, dtype, batch_size: For a Transformer only: see `TransformerLM`.

    Returns:
        An `NgramLM` or a `TransformerLM`.

    Raises:
        ByteSpanError: If the model is missing or damaged, is not byte-level and causal, or needs the lm extra.

    >>> from bytespan_hf import NgramLM
    >>> NgramLM.fit(["one café, two cafés"], show_progress=False).save_pretrained("my-lm")
    >>> load_lm("my-lm").describe()["kind"]
    'ngram'
    """
    location = Location(os.path.expanduser(name), subfolder or "", revision, token)
    model_type = _model_type(location)
    options = {"context": context, "stride": stride, "device": device, "dtype": dtype, "batch_size": batch_size}
    if model_type != _NGRAM:
        require_extra("lm", "torch")
        from .transformer.pretrained import load_transformer

        return load_transformer(location, model_type, **options)

    given = [option for option, value in options.items() if value is not None]
    if given:
        raise ByteSpanError(f"{given[0]} applies only to a Transformer, and {location} is an n-gram model. Omit it.")
    return NgramLM.from_folder(location.fetch("model.safetensors").parent)


def _model_type(location: Location) -> Any:
    with explained(f"{location}/config.json is damaged", "Download or save the model again."):
        config = {**json.loads(location.fetch("config.json").read_bytes())}
    if "model_type" not in config:
        raise ByteSpanError(
            f"{location}/config.json names no model_type, so this is a model that only its authors' code can run, as "
            "the Byte Latent Transformer's entropy model is. Score your text with that code, store one value for each "
            "UTF-8 byte in a column beside the text, and give that to train_from_dataset with signal=. Value i must "
            "describe byte i, so shift the values of a model that gives the next byte's."
        )
    return config["model_type"]


def as_lm(lm: ByteLM | PathLike, subfolder: str | None = None) -> ByteLM:
    if isinstance(lm, str | os.PathLike):
        return load_lm(lm, subfolder)
    if not isinstance(lm, ByteLM):
        raise ByteSpanError(
            f"lm is a {type(lm).__name__}. Give an NgramLM, a TransformerLM, or a model's folder or Hub name; "
            "a model from transformers becomes one with TransformerLM(model, tokenizer)."
        )
    return lm
