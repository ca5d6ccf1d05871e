"""Telling what kind of thing is to be pushed."""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from ..cards.readme import read_edited
from ..core.errors import ByteSpanError
from ..lm.base import ByteLM
from ..lm.location import find_checkpoints
from .models import push_family, push_folder
from .request import PushReport, PushRequest

_KINDS = "a fast tokenizer, a byte-level model, a folder of checkpoints or a stats dataset"


def push_artifact(artifact: Any, request: PushRequest) -> PushReport:
    if isinstance(artifact, str | os.PathLike):
        return _push_path(Path(artifact).expanduser(), request)
    if isinstance(artifact, ByteLM) or getattr(artifact, "is_fast", False) is True:
        with tempfile.TemporaryDirectory() as folder:
            artifact.save_pretrained(folder)
            return push_folder(Path(folder), request)
    if not _is_dataset(artifact):
        raise ByteSpanError(f"A {type(artifact).__name__} cannot be pushed. Give {_KINDS}, or its folder.")
    from .stats import push_stats

    return push_stats(artifact, request)


def _push_path(path: Path, request: PushRequest) -> PushReport:
    if not path.exists():
        raise ByteSpanError(f"{path} does not exist. Give what to push first, then the repository's name.")
    if _is_saved_model_or_tokenizer(path):
        return push_folder(path, request)
    from .folders import open_stats, stored_split
    from .stats import push_stats

    dataset = open_stats(path)
    if dataset is not None:
        return push_stats(dataset, request, read_edited(path), stored_split(path, dataset))
    if family := _tokenizers_by_size(path):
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


def _is_dataset(artifact: Any) -> bool:
    datasets = sys.modules.get("datasets")
    kinds = ("Dataset", "IterableDataset", "DatasetDict", "IterableDatasetDict")
    return datasets is not None and isinstance(artifact, tuple(getattr(datasets, kind) for kind in kinds))
