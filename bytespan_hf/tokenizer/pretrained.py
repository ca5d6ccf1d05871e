"""The transformers tokenizer that training returns."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tokenizers import AddedToken, Tokenizer, models
from transformers import PreTrainedTokenizerFast

from ..cards.record import with_evaluation
from ..core.errors import ByteSpanError
from .assembly import decoder_for
from .config import TOKENIZER_CONFIG, repair_config
from .patterns import SUPERWORDS
from .saving import tokenizer_folder, tokenizer_record, wrapper_options
from .special import ROLES, as_special
from .template import renamed_in

# The stock push_to_hub takes these too, and they change nothing that a tokenizer sends.
_NO_EFFECT = ("max_shard_size", "safe_serialization", "use_temp_dir")


class ByteSpanTokenizer(PreTrainedTokenizerFast):
    """A stock fast tokenizer that remembers its training, so that it is saved and pushed with a card."""

    training_record: dict[str, Any] | None = None

    def save_pretrained(
        self,
        save_directory: str | os.PathLike[str],
        legacy_format: bool | None = None,
        filename_prefix: str | None = None,
        push_to_hub: bool = False,
        *,
        evaluation: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> tuple[str, ...]:
        """Write the tokenizer, its record and its card, all or nothing. `evaluation` is a result of `evaluate`.

        >>> from bytespan_hf import ByteSpanTrainer
        >>> trainer = ByteSpanTrainer(vocab_size=771, method="frequency", show_progress=False)
        >>> tokenizer = trainer.train_from_iterator(["the cat sat on the mat", "the dog sat on the log"] * 20)
        >>> [Path(file).name for file in tokenizer.save_pretrained("out")]
        ['README.md', 'bytespan.json', 'tokenizer.json', 'tokenizer_config.json']
        """
        prefix, saved = f"{filename_prefix}-" if filename_prefix else "", list[str]()
        record = tokenizer_record(len(self), self.special_tokens_map, self.training_record or {})
        jinja_files = kwargs.pop("save_jinja_files", True)
        with tokenizer_folder(save_directory, with_evaluation(record, evaluation), saved) as staged:
            super().save_pretrained(str(staged), legacy_format, filename_prefix, save_jinja_files=jinja_files)
            repair_config(staged / (prefix + TOKENIZER_CONFIG), self)
            # Only version 4 writes this, and the config says the same.
            (staged / f"{prefix}special_tokens_map.json").unlink(missing_ok=True)
        if push_to_hub:
            name = Path(save_directory).expanduser().resolve().name
            self.push_to_hub(kwargs.pop("repo_id", None) or name, evaluation=evaluation, **kwargs)
        return tuple(saved)

    def push_to_hub(self, repo_id: str, **options: Any) -> Any:
        """Send the tokenizer to the Hub with its card. The options are those of `bytespan_hf.push_to_hub`.

        >>> from bytespan_hf import ByteSpanTrainer
        >>> trainer = ByteSpanTrainer(vocab_size=771, method="frequency", show_progress=False)
        >>> tokenizer = trainer.train_from_iterator(["the cat sat on the mat", "the dog sat on the log"] * 20)
        >>> report = tokenizer.push_to_hub("me/tokenizer", dry_run=True)  # doctest: +ELLIPSIS
        Would push to the model repository me/tokenizer
        ...
        """
        from .. import push_to_hub

        return push_to_hub(self, repo_id, **{key: value for key, value in options.items() if key not in _NO_EFFECT})

    def add_tokens(self, new_tokens: Any, special_tokens: bool = False) -> int:
        """Add tokens as transformers does, and teach the decoder those that it would take for spellings of bytes."""
        backend = self.backend_tokenizer
        if not isinstance(backend.model, models.WordPiece):
            return super().add_tokens(new_tokens, special_tokens)
        known = {token.content for token in backend.get_added_tokens_decoder().values()}
        names = {str(token) for token in (new_tokens if isinstance(new_tokens, list | tuple) else [new_tokens])} - known
        for name in sorted(names):
            if (taken := backend.model.token_to_id(name)) is not None and backend.decode([taken]) != name:
                raise ByteSpanError(
                    f"{name!r} cannot be added: it is how the vocabulary spells token {taken}, which stands for other "
                    "text. Leave it out, or rename it."
                )
        # A decoder that the user has put in is theirs.
        is_ours = False
        if names and backend.decoder:
            is_ours = backend.decoder.__getstate__() == decoder_for(backend, backend.get_vocab()).__getstate__()
        added = super().add_tokens(new_tokens, special_tokens)
        if is_ours:
            backend.decoder = decoder_for(backend, backend.get_vocab())
        return added

    def train_new_from_iterator(
        self,
        text_iterator: Any,
        vocab_size: int,
        length: int | None = None,
        new_special_tokens: Sequence[str | AddedToken] | None = None,
        special_tokens_map: Mapping[str, str] | None = None,
        **settings: Any,
    ) -> "ByteSpanTokenizer":
        """Train a ByteSpan tokenizer like this one on other text. Further keywords are `ByteSpanTrainer`'s, and `lm`.

        `special_tokens_map` renames special tokens. The threshold and any weights belong to the old corpus, and are
        not carried over.
        """
        from .. import ByteSpanTrainer

        def renamed(token: Any) -> str:
            return (special_tokens_map or {}).get(str(token), str(token))

        record = self.training_record or {}
        if (recorded := record.get("settings")) is None:
            raise ByteSpanError("This tokenizer has no record of its settings. Train a new one with ByteSpanTrainer.")
        kept = [token for _, token in sorted(self.added_tokens_decoder.items()) if token.special]
        template = recorded.get("template")
        earlier = recorded | {
            "vocab_size": vocab_size,
            "threshold": None,
            "balance_by": None,
            "group_weights": None,
            "weight_column": None,
            "signal": recorded["signal"] if "lm" in record["data"] else "surprisal",
            "pre_tokenizer": recorded.get("pre_tokenizer", "gpt2"),
            "special_tokens": [*(as_special(token, renamed(token)) for token in kept), *(new_special_tokens or ())],
            "template": template
            and [renamed_in(each, renamed) for each in ([template] if isinstance(template, str) else template)],
            **{role: renamed(token) if (token := self.special_tokens_map.get(role)) else None for role in ROLES},
        }
        if not isinstance(recorded.get("required_tokens"), list):
            earlier["required_tokens"] = None
        # The record holds what the old method and pattern chose by default, which other settings may not allow.
        if settings.get("superwords"):
            del earlier["continuing_subword_prefix"]
            if earlier["pre_tokenizer"] not in SUPERWORDS:
                del earlier["pre_tokenizer"]
        if settings.get("method", recorded["method"]) != recorded["method"]:
            for name in ("constraint", "seed_fraction", "boundary_weight", "sample_bytes"):
                earlier.pop(name, None)
        lm = settings.pop("lm", None)
        trained = ByteSpanTrainer(**earlier | settings).train_from_iterator(text_iterator, lm, length=length)
        for name in ("chat_template", "model_max_length", "padding_side", "truncation_side"):
            setattr(trained, name, getattr(self, name))
        return trained


class _Handover:
    """transformers deep-copies the backend that it is given, through JSON. This hands over the original instead."""

    def __init__(self, backend: Tokenizer) -> None:
        self.backend = backend

    def __deepcopy__(self, memo: dict[int, Any]) -> Tokenizer:
        return self.backend


def wrap_tokenizer(backend: Tokenizer, roles: dict[str, Any], record: dict[str, Any]) -> ByteSpanTokenizer:
    """Wrap a backend, which from now on belongs to the result.

    `roles` are special-token arguments such as `eos_token`; `record` has the training's settings, threshold and data.
    """
    options = wrapper_options(backend, roles, record)
    try:
        tokenizer = ByteSpanTokenizer(tokenizer_object=_Handover(backend), **options)
    except (AttributeError, TypeError):  # A release that does not copy needs no handover.
        tokenizer = ByteSpanTokenizer(tokenizer_object=backend, **options)
    tokenizer.training_record = record
    return tokenizer
