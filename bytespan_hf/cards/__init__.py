"""The README.md that goes with each tokenizer, model and stats dataset. Any stage may import this."""

from pathlib import Path
from typing import Any

from ..core.paths import PathLike
from .manifest import new_manifest, write_manifest
from .readme import README, read_edited
from .render import Address, render_card

__all__ = ["write_card", "write_dataset_card", "write_model_card"]


def write_card(folder: PathLike, manifest: dict[str, Any], destination: PathLike | None = None) -> None:
    """Write the manifest's card into the folder, unless someone has edited the README that it would replace.

    When `folder` is the temporary side of `atomic_folder`, give the folder that it will become as `destination`.
    """
    if read_edited(Path(folder if destination is None else destination).expanduser()) is None:
        Path(folder, README).write_bytes(render_card(manifest, Address()).encode())


def write_model_card(folder: PathLike, description: dict[str, Any], *, destination: PathLike | None = None) -> None:
    """Write a model's card, and the manifest from which a push makes it again. `destination` is as in `write_card`.

    `description` is the model's `describe()`. Every entry is shown; "data" is read as a source's provenance.
    """
    manifest = new_manifest("model", {"model": description})
    write_manifest(Path(folder), manifest)
    write_card(folder, manifest, destination)


def write_dataset_card(
    folder: PathLike, provenance: dict[str, Any], *, destination: PathLike | None = None, **facts: Any
) -> None:
    """Write the card of a folder of Parquet shards. `destination` is as in `write_card`.

    Further facts, such as `documents=` and `bytes=`, are shown beside the provenance.
    """
    write_card(folder, new_manifest("dataset", {"subsets": [{"data": provenance | facts}]}), destination)
