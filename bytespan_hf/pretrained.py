"""The transformers tokenizer that training returns."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tokenizers import AddedToken, Tokenizer, models
from transformers import PreTrainedTokenizerFast

from .cards.manifest import with_evaluation
from .core.errors import ByteSpanError
from .core.paths import PathLike
from .tokenizer.assembly import decoder_for, renamed_in
from .tokenizer.patterns import SUPERWORDS
from .tokenizer.saving import (
    TOKENIZER_CONFIG,
    repair_config,
    tokenizer_folder,
    tokenizer_manifest,
    wrapper_options,
    write_tokenizer_file,
)
from .tokenizer.special import ROLES, as_special, reserved_names

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from .hub.options import PushOptions
    from .hub.remote import PushReport


class ByteSpanTokenizer(PreTrainedTokenizerFast):
    """A stock fast tokenizer that remembers its training, so that it is saved and pushed with a card."""

    training_record: dict[str, Any] | None = None
    trainer_class: Any = None

    def save_pretrained(
        self,
        save_directory: PathLike,
        legacy_format: bool | None = None,
        filename_prefix: str | None = None,
        push_to_hub: bool = False,
        *,
        evaluation: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> tuple[str, ...]:
        """Write the stock files, the card and its `bytespan.json`, all or nothing.

        Args:
            save_directory, legacy_format, filename_prefix, push_to_hub, **kwargs: As in transformers.
            evaluation: A result of `evaluate`, for the card.

        Returns:
            The paths of the files.

        Raises:
            ByteSpanError: If the folder cannot be written.

        >>> from bytespan_hf import ByteSpanTrainer
        >>> trainer = ByteSpanTrainer(vocab_size=771, method="frequency", show_progress=False)
        >>> tokenizer = trainer.train_from_iterator(["the cat sat on the mat", "the dog sat on the log"] * 20)
        >>> [Path(file).name for file in tokenizer.save_pretrained("out")]
        ['README.md', 'bytespan.json', 'tokenizer.json', 'tokenizer_config.json']
        """
        prefix = f"{filename_prefix}-" if filename_prefix else ""
        saved = list[str]()
        manifest = tokenizer_manifest(len(self), self.special_tokens_map, self.training_record or {})
        jinja_files = kwargs.pop("save_jinja_files", True)
        with tokenizer_folder(save_directory, with_evaluation(manifest, evaluation), saved) as staged:
            super().save_pretrained(str(staged), legacy_format, filename_prefix, save_jinja_files=jinja_files)
            write_tokenizer_file(staged / f"{prefix}tokenizer.json", self.backend_tokenizer)
            repair_config(staged / (prefix + TOKENIZER_CONFIG), self)
            # Only version 4 writes this, and the config says the same.
            (staged / f"{prefix}special_tokens_map.json").unlink(missing_ok=True)
        if push_to_hub:
            name = Path(save_directory).expanduser().resolve().name
            self.push_to_hub(kwargs.pop("repo_id", None) or name, evaluation=evaluation, **kwargs)
        return tuple(saved)

    def push_to_hub(
        self,
        repo_id: str,
        *,
        max_shard_size: int | str | None = None,
        safe_serialization: bool | None = None,
        use_temp_dir: bool | None = None,
        **options: "Unpack[PushOptions]",
    ) -> "PushReport":
        """Send the tokenizer to the Hub, with its card.

        Args:
            repo_id: "owner/name", or a name under your own account. It is created if need be.
            max_shard_size, safe_serialization, use_temp_dir: The stock method takes these too. They change nothing
                that a tokenizer sends.
            **options: Those of `bytespan_hf.push_to_hub`, such as `private`, `subfolder`, `evaluation` and `dry_run`.

        Returns:
            A report with `url` and `commits`, which prints as a list of the files.

        Raises:
            ByteSpanError: If the Hub refuses the push.

        >>> from bytespan_hf import ByteSpanTrainer
        >>> trainer = ByteSpanTrainer(vocab_size=771, method="frequency", show_progress=False)
        >>> tokenizer = trainer.train_from_iterator(["the cat sat on the mat", "the dog sat on the log"] * 20)
        >>> report = tokenizer.push_to_hub("me/tokenizer", dry_run=True)  # doctest: +ELLIPSIS
        Would push to the model repository me/tokenizer
        ...
        """
        from .hub import push_to_hub

        return push_to_hub(self, repo_id, **options)

    def add_tokens(
        self, new_tokens: str | AddedToken | Sequence[str | AddedToken], special_tokens: bool = False
    ) -> int:
        """Add tokens as transformers does, and teach the decoder those that it would take for spellings of bytes."""
        backend = self.backend_tokenizer
        if not isinstance(backend.model, models.WordPiece):
            return super().add_tokens(new_tokens, special_tokens)
        known = {token.content for token in backend.get_added_tokens_decoder().values()}
        names = {str(token) for token in (new_tokens if isinstance(new_tokens, list | tuple) else [new_tokens])} - known
        for name in sorted(names):
            taken = backend.model.token_to_id(name)
            if taken is not None and backend.decode([taken]) != name:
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
        text_iterator: Iterable[Any],
        vocab_size: int,
        length: int | None = None,
        new_special_tokens: Sequence[str | AddedToken] | None = None,
        special_tokens_map: Mapping[str, str] | None = None,
        **settings: Any,
    ) -> "ByteSpanTokenizer":
        """Train a ByteSpan tokenizer like this one on other text.

        The threshold and any weights belong to the old corpus, and are not carried over.

        Args:
            text_iterator, vocab_size, length, new_special_tokens: As in transformers.
            special_tokens_map: New names for some of the special tokens.
            **settings: Any of `ByteSpanTrainer`'s, to use in place of this tokenizer's, and `lm`.

        Returns:
            The new tokenizer, with this one's chat template.

        Raises:
            ByteSpanError: If this tokenizer does not know how it was trained.
        """
        lm = settings.pop("lm", None)
        earlier = self._settings_for_other_text(special_tokens_map or {})
        if earlier.pop("forbidden") and "forbidden" not in settings:
            raise ByteSpanError(
                "This tokenizer was trained with forbidden patterns, which are not stored. Give forbidden= again, or "
                "forbidden=None."
            )
        earlier["vocab_size"] = vocab_size
        earlier["special_tokens"] += new_special_tokens or ()
        # These were chosen by default for the old method and pattern, and other settings may not allow them.
        if settings.get("superwords"):
            del earlier["continuing_subword_prefix"]
            if earlier["pre_tokenizer"] not in SUPERWORDS:
                del earlier["pre_tokenizer"]
        if settings.get("method", earlier["method"]) != earlier["method"]:
            for name in ("constraint", "seed_fraction", "boundary_weight", "lexicon_weight", "sample_bytes"):
                del earlier[name]
        trained = self.trainer_class(**earlier | settings).train_from_iterator(text_iterator, lm, length=length)
        trained.chat_template = trained.chat_template or self.chat_template
        for name in ("model_max_length", "padding_side", "truncation_side"):
            setattr(trained, name, getattr(self, name))
        return trained

    def _settings_for_other_text(self, new_names: Mapping[str, str]) -> dict[str, Any]:
        def renamed(token: str | AddedToken) -> str:
            return new_names.get(str(token), str(token))

        training = self.training_record or {}
        if training.get("settings") is None:
            raise ByteSpanError("This tokenizer has no record of its settings. Train a new one with ByteSpanTrainer.")
        settings = dict(training["settings"])
        settings |= dict.fromkeys(("threshold", "balance_by", "group_weights", "weight_column"))
        if "lm" not in training["data"]:
            settings["signal"] = "surprisal"
        if not isinstance(settings["required_tokens"], list):
            settings["required_tokens"] = None

        named = [token for _, token in sorted(self.added_tokens_decoder.items())]
        added = settings["added_tokens"] or ()
        last = [*added, *reserved_names(settings["reserved_tokens"])]
        settings["special_tokens"] = [
            as_special(token, renamed(token)) for token in named if token.special and str(token) not in last
        ]
        settings["added_tokens"] = [token for token in named if str(token) in added]
        for role in ROLES:
            token = self.special_tokens_map.get(role)
            settings[role] = renamed(token) if token else None
        template = settings["template"]
        if template:
            templates = [template] if isinstance(template, str) else template
            settings["template"] = [renamed_in(each, renamed) for each in templates]
        return settings


def wrap_tokenizer(
    trainer_class: type, backend: Tokenizer, roles: dict[str, Any], training: dict[str, Any], chat_template: str | None
) -> ByteSpanTokenizer:
    """`roles` are arguments such as `eos_token`, and `training` has the settings, the threshold and the data."""
    tokenizer = ByteSpanTokenizer(tokenizer_object=backend, **wrapper_options(backend, roles, training))
    tokenizer.training_record, tokenizer.trainer_class = training, trainer_class
    tokenizer.chat_template = chat_template
    return tokenizer
