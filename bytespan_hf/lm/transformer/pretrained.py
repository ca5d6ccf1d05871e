"""Open a byte-level causal model, running none of its code and unpickling nothing."""

import json
import os
from contextlib import AbstractContextManager
from typing import Any

import torch
from transformers import CONFIG_MAPPING, MODEL_FOR_CAUSAL_LM_MAPPING, AutoConfig, AutoModelForCausalLM, AutoTokenizer

from ...core.errors import ByteSpanError, warn
from ...core.libraries import explained, quiet_transformers
from ...tokenizer.tokens import END_OF_TEXT_ID, FIRST_BYTE_ID, PADDING_ID
from ..location import Location
from .byte_tokenizer import byte_ids, byte_tokenizer
from .model import TransformerLM

_MAX_LAYERS = 1000
_OWN_RISK = "If you trust it, load it with transformers and pass it to TransformerLM(model, tokenizer)."


def load_transformer(location: Location, model_type: Any, **options: Any) -> TransformerLM:
    if not isinstance(model_type, str) or model_type not in CONFIG_MAPPING:
        raise ByteSpanError(
            f"{location} has model_type {model_type!r}, which transformers does not know, and a model's own code is "
            f"never run. {_OWN_RISK}"
        )
    if CONFIG_MAPPING[model_type] not in MODEL_FOR_CAUSAL_LM_MAPPING:
        raise ByteSpanError(f"{location} is a {model_type} model, which is not causal. Use a byte-level causal model.")

    with quiet_transformers():
        with _reading(location, "config.json"):
            config = AutoConfig.from_pretrained(location.name, **_arguments(location))
        # The tokenizer comes first, so that a subword model is refused before its weights are downloaded.
        tokenizer = _load_tokenizer(location, config)
        byte_ids(tokenizer)
        model = _load_model(location, config)
    lm = TransformerLM(model, tokenizer, **options)
    lm._origin = location.origin()
    return lm


def _arguments(location: Location) -> dict[str, Any]:
    return {
        "subfolder": location.subfolder,
        "revision": location.revision or "main",
        "token": location.token,
        "trust_remote_code": False,
    }


def _load_tokenizer(location: Location, config: Any) -> Any:
    if any(location.find(name) for name in ("tokenizer_config.json", "tokenizer.json", "vocab.json")):
        with _reading(location, "the tokenizer"):
            return AutoTokenizer.from_pretrained(location.name, **_arguments(location))
    # The authors keep their byte tokenizer in a repository of its own.
    numbering = [getattr(config, name, None) for name in ("vocab_size", "pad_token_id", "eos_token_id")]
    if numbering != [FIRST_BYTE_ID + 256, PADDING_ID, END_OF_TEXT_ID]:
        raise ByteSpanError(
            f"{location} has no tokenizer to say which id is which byte. Save it there.{location.branch_advice}"
        )
    warn(f"{location} has no tokenizer. Its config fits the ByteSpan authors' byte ids, so those are used.")
    return byte_tokenizer(config.max_position_embeddings)


def _load_model(location: Location, config: Any) -> Any:
    with _reading(location, "the safetensors weights"):
        stored = sum(os.path.getsize(location.fetch(name)) for name in _weight_files(location))
        # A config that claims a huge model must not get the memory for it.
        if getattr(config, "num_hidden_layers", 0) > _MAX_LAYERS:
            raise ValueError(f"config.json asks for more than {_MAX_LAYERS:,} layers")
        with torch.device("meta"):
            wanted = AutoModelForCausalLM.from_config(config, trust_remote_code=False).num_parameters()
        if wanted > 2 * stored:
            raise ValueError(f"config.json describes {wanted:,} parameters, and the files have {stored:,} bytes")

        model, report = AutoModelForCausalLM.from_pretrained(
            location.name, use_safetensors=True, dtype=torch.float32, output_loading_info=True, **_arguments(location)
        )
        # transformers would fill a gap with random numbers, and leave out layers that the config does not mention.
        for problem in ("missing", "unexpected"):
            keys = report[f"{problem}_keys"]
            if keys:
                raise ValueError(f"{min(keys)} is {problem}")
        for name, parameter in model.named_parameters():
            if not parameter.isfinite().all():
                raise ValueError(f"{name} holds NaN or infinity")
    return model


def _weight_files(location: Location) -> set[str]:
    if location.find("model.safetensors"):
        return {"model.safetensors"}
    index = location.find("model.safetensors.index.json")
    if index:
        names = set(json.loads(index.read_bytes())["weight_map"].values())
        if all(name.endswith(".safetensors") for name in names):
            return names
    raise ByteSpanError(
        f"{location} has no model.safetensors, and pickled weights such as pytorch_model.bin are never loaded. "
        f"{_OWN_RISK}{location.branch_advice}"
    )


def _reading(location: Location, part: str) -> AbstractContextManager[None]:
    return explained(f"Cannot load {part} of {location}", "If the model is damaged, download or save it again.")
