"""The transformers tokenizer that training returns."""

import os
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer
from transformers import PreTrainedTokenizerFast

from ..core.output import atomic_folder
from .config import TOKENIZER_CONFIG, repair_config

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
        from ..cards import write_card
        from ..cards.record import write_record

        folder = Path(save_directory).expanduser()
        prefix = f"{filename_prefix}-" if filename_prefix else ""
        record = self._record(evaluation)
        jinja_files = kwargs.pop("save_jinja_files", True)
        with atomic_folder(save_directory) as staged:
            super().save_pretrained(str(staged), legacy_format, filename_prefix, save_jinja_files=jinja_files)
            repair_config(staged / (prefix + TOKENIZER_CONFIG), self)
            # Only version 4 writes this, and the config says the same.
            (staged / f"{prefix}special_tokens_map.json").unlink(missing_ok=True)
            write_record(staged, record)
            write_card(staged, record, folder)
            saved = sorted(str(folder / path.relative_to(staged)) for path in staged.rglob("*") if path.is_file())
        if push_to_hub:
            self.push_to_hub(kwargs.pop("repo_id", None) or folder.resolve().name, evaluation=evaluation, **kwargs)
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

    def _record(self, evaluation: dict[str, Any] | None) -> dict[str, Any]:
        from ..cards.record import new_record, with_evaluation

        roles = {role: token for role, token in self.special_tokens_map.items() if isinstance(token, str)}
        facts = {"vocab_size": len(self), "special_tokens": dict(sorted(roles.items()))}
        return with_evaluation(new_record("tokenizer", facts | (self.training_record or {})), evaluation)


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
    # Version 4 overwrites a top-level pre-tokenizer's add_prefix_space with the wrapper's, so they must agree.
    wanted = record.get("settings", {}).get("add_prefix_space", False)
    options = {
        "add_prefix_space": bool(getattr(backend.pre_tokenizer, "add_prefix_space", wanted)),
        "clean_up_tokenization_spaces": False,
        "model_input_names": ["input_ids", "attention_mask"],
        **{role: token for role, token in roles.items() if token},
    }
    try:
        tokenizer = ByteSpanTokenizer(tokenizer_object=_Handover(backend), **options)
    except (AttributeError, TypeError):  # A release that does not copy needs no handover.
        tokenizer = ByteSpanTokenizer(tokenizer_object=backend, **options)
    tokenizer.training_record = record
    return tokenizer
