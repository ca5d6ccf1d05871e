"""A stats dataset on disk: its files, and which split they are."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import datasets
import pyarrow as pa
import pyarrow.parquet as pq

from ..core.errors import ByteSpanError
from ..corpus.provenance import SHARD_KEY, UNFINISHED, mark_schema, read_provenance

_USUAL_SPLITS = {
    "train": "train|training",
    "validation": "validation|valid|dev|val",
    "test": "test|testing|eval|evaluation",
}
_USUAL_SPLIT = "|".join(_USUAL_SPLITS.values())


@dataclass(frozen=True)
class ParquetFiles:
    """Shards that are sent as they are."""

    paths: list[Path]
    schema: pa.Schema


def open_stats(path: Path) -> Any:
    """The dataset at this path, a dict if it has several splits, or None if it does not look like one."""
    if (path / UNFINISHED).exists():
        raise ByteSpanError(f"{path} is only partly scored. Run the same `bytespan score` command again to finish it.")
    if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
        try:
            return datasets.load_from_disk(str(path))
        except (OSError, ValueError, KeyError) as error:
            raise ByteSpanError(f"{path} is not a whole saved dataset ({error}). Save it again.") from error
    paths = _parquet_files(path)
    if not paths:
        return {folder.name: open_stats(folder) for folder in _split_folders(path)} or None
    if len(named := set().union(*map(_splits_mentioned, paths))) > 1:
        raise ByteSpanError(
            f"{path} seems to hold the splits {sorted(named)}, which would be mixed. Push each one's file or folder "
            "with split= (--split), or push a DatasetDict."
        )
    schemas = [_read_schema(file) for file in paths]
    for file, schema in zip(paths, schemas, strict=True):
        if not schema.equals(schemas[0]):
            raise ByteSpanError(f"{file} and {paths[0].name} differ in their columns. Push them to different configs.")
    same_origin = all(read_provenance(schema) == read_provenance(schemas[0]) for schema in schemas)
    return ParquetFiles(paths, schemas[0] if same_origin else mark_schema(schemas[0], {}))


def stored_split(path: Path, dataset: Any) -> str | None:
    """The split that the files' names, their folder or their origin say they are."""
    folder = (path if path.is_dir() else path.parent).resolve()
    are_files = isinstance(dataset, ParquetFiles)
    named = _split_in_name(dataset.paths[0]) if are_files else None
    # Version 0.1 named every scored shard "train", so that name alone proves nothing.
    if named and not (named == "train" and _scored_split(dataset.paths[0])):
        return named
    beside_others = (folder.parent / "dataset_dict.json").exists() or _is_scored(folder.parent / "train")
    # A lone file may lie in a folder such as ~/dev by chance.
    usual = re.fullmatch(_USUAL_SPLIT, folder.name) and (path.is_dir() or named)
    if usual or (beside_others and (named or not are_files)):
        return folder.name
    return plain_split(read_provenance(dataset.schema).get("split")) if are_files else None


def plain_split(split: Any) -> str | None:
    """The name of the one split that rows were taken from.

    >>> plain_split("test[:10%]"), plain_split("train+test"), plain_split(None)
    ('test', None, None)
    """
    names = set(re.sub(r"\[.*?\]", "", str(split or "")).split("+"))
    return min(names) if len(names) == 1 and re.fullmatch(r"(?!all$)\w+(\.\w+)*", min(names)) else None


def _parquet_files(path: Path) -> list[Path]:
    candidates = path.iterdir() if path.is_dir() else [path]
    return sorted((p for p in candidates if p.suffix.lower() == ".parquet" and p.name[0] != "."), key=_natural_order)


def _natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)


def _split_folders(path: Path) -> list[Path]:
    """What scoring a DatasetDict leaves and nothing looser, so that a mistaken "." publishes nothing."""
    folders = (
        sorted(child for child in path.iterdir() if child.is_dir() and child.name[0] != ".") if path.is_dir() else []
    )
    usual = any(re.fullmatch(_USUAL_SPLIT, folder.name) for folder in folders)
    return folders if usual and all(map(_is_scored, folders)) else []


def _is_scored(folder: Path) -> bool:
    return (folder / UNFINISHED).exists() or any(map(_scored_split, folder.glob("*-000000.parquet")))


def _scored_split(file: Path) -> str | None:
    """The split in the name of a shard that scoring wrote."""
    match = re.fullmatch(r"(.+)-\d{6}", file.stem)
    try:
        return match[1] if match and SHARD_KEY in (pq.read_metadata(file).metadata or {}) else None
    except (pa.ArrowException, OSError):
        return None


def _split_in_name(file: Path) -> str | None:
    match = re.fullmatch(rf"({_USUAL_SPLIT})([-_.]\d.*)?", file.stem)
    return match[1] if match else _scored_split(file)


def _splits_mentioned(file: Path) -> set[str]:
    if scored := _scored_split(file):
        return {scored}
    return {
        name for name, words in _USUAL_SPLITS.items() if re.search(rf"(?<![a-z])({words})(?![a-z])", file.stem, re.I)
    }


def _read_schema(path: Path) -> pa.Schema:
    try:
        return pq.read_schema(path)
    except (pa.ArrowException, OSError) as error:
        raise ByteSpanError(f"{path} is not a whole Parquet file ({error}). Write it again.") from error
