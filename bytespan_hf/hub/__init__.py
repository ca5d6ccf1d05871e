"""Sending tokenizers, models and stats datasets to the Hugging Face Hub."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..cards.readme import read_edited
from ..core.errors import ByteSpanError
from ..core.libraries import is_instance
from ..core.paths import PathLike
from ..lm.base import ByteLM
from ..lm.location import find_checkpoints
from .models import push_family, push_folder
from .request import PushReport, PushRequest

if TYPE_CHECKING:
    from datasets import Dataset, DatasetDict, IterableDataset
    from transformers import PreTrainedTokenizerFast

__all__ = ["push_to_hub"]


def push_to_hub(
    artifact: "PathLike | PreTrainedTokenizerFast | ByteLM | Dataset | DatasetDict | IterableDataset",
    repo_id: str,
    *,
    private: bool | None = None,
    token: str | bool | None = None,
    revision: str | None = None,
    commit_message: str | None = None,
    commit_description: str | None = None,
    create_pr: bool = False,
    subfolder: PathLike | None = None,
    config_name: str | None = None,
    split: str | None = None,
    evaluation: dict[str, Any] | None = None,
    tags: Sequence[str] | None = None,
    dry_run: bool = False,
) -> PushReport:
    """Send a tokenizer, a byte-level model, a folder of checkpoints or a stats dataset to the Hub, with its card.

    Args:
        artifact: The object, or the folder that it was saved to.
        repo_id: "owner/name", or a name under your own account. It is created if need be.
        private: Create the repository as private. If it exists and is public, nothing is sent.
        token: A token with write access. By default, `HF_TOKEN` or the one from `hf auth login`.
        revision: The branch to write to, created if need be, or an open pull request such as "refs/pr/1".
        commit_message, commit_description: The commit's subject and body.
        create_pr: Open a pull request against the branch instead of writing to it.
        subfolder: Where a tokenizer or model goes in a repository that holds several.
        config_name, split: Where a dataset goes in a repository that holds several. By default the split is named after
            the files (test.parquet), the folder (validation/) or the split that the rows were loaded from, in that
            order, and is otherwise "train".
        evaluation: Results for the card of a tokenizer or model, such as `evaluate` returns.
        tags: Further tags for the card.
        dry_run: Print what would be sent. Needs no token and no network.

    Returns:
        A report with `url` and `commits`, which prints as a list of the files.

    Raises:
        ByteSpanError: If the artifact is not whole, an option does not apply to it, or the Hub refuses the push.

    >>> from bytespan_hf import NgramLM
    >>> lm = NgramLM.fit(["one café, two cafés"], show_progress=False)
    >>> report = push_to_hub(lm, "me/byte-lm", dry_run=True)  # doctest: +ELLIPSIS
    Would push to the model repository me/byte-lm
    main:
      README.md ...
    """

    request = PushRequest(
        repo_id=repo_id,
        private=private,
        token=token,
        revision=revision or "main",
        commit_message=commit_message,
        commit_description=commit_description,
        create_pr=create_pr,
        subfolder=None if subfolder is None else os.fspath(subfolder).replace(os.sep, "/").rstrip("/") or None,
        config_name=config_name,
        split=None if split is None else str(split),
        evaluation=evaluation,
        tags=[tags] if isinstance(tags, str) else list(tags or ()),
        dry_run=dry_run,
    )
    report = _push(artifact, request)
    if dry_run:
        print(report)
    return report


_KINDS = "a fast tokenizer, a byte-level model, a folder of checkpoints or a stats dataset"


def _push(artifact: Any, request: PushRequest) -> PushReport:
    if isinstance(artifact, str | os.PathLike):
        return _push_path(Path(artifact).expanduser(), request)
    if isinstance(artifact, ByteLM) or getattr(artifact, "is_fast", False) is True:
        with tempfile.TemporaryDirectory() as folder:
            artifact.save_pretrained(folder)
            return push_folder(Path(folder), request)
    if not is_instance(artifact, "datasets", "Dataset", "IterableDataset", "DatasetDict", "IterableDatasetDict"):
        raise ByteSpanError(f"A {type(artifact).__name__} cannot be pushed. Give {_KINDS}, or its folder.")
    from .stats import push_stats  # It imports datasets, which is slow.

    return push_stats(artifact, request)


def _push_path(path: Path, request: PushRequest) -> PushReport:
    if not path.exists():
        raise ByteSpanError(f"{path} does not exist. Give what to push first, then the repository's name.")
    if _is_saved_model_or_tokenizer(path):
        return push_folder(path, request)
    from .shards import open_stats, stored_split
    from .stats import push_stats

    dataset = open_stats(path)
    if dataset is not None:
        return push_stats(dataset, request, read_edited(path), stored_split(path, dataset))
    family = _tokenizers_by_size(path)
    if family:
        return push_family(family, request)
    raise ByteSpanError(
        f"{path} is not {_KINDS}. Give a folder that holds tokenizer.json, config.json, checkpoint folders or "
        "Parquet files."
    )


def _tokenizers_by_size(path: Path) -> list[Path]:
    """Only folders named by a number count, so that a mistaken "." does not publish whatever lies below it."""
    folders = [file.parent for file in path.glob("*/tokenizer.json") if file.parent.name.isdecimal()]
    return sorted(folders, key=lambda folder: int(folder.name))


def _is_saved_model_or_tokenizer(path: Path) -> bool:
    markers = ("tokenizer.json", "config.json")
    return path.is_dir() and (any((path / name).is_file() for name in markers) or bool(find_checkpoints(path)))
