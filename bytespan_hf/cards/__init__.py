"""The README.md that goes with each tokenizer, model and stats dataset. Any stage may import this."""

from pathlib import Path
from typing import Any

from ..core.paths import PathLike
from .manifest import new_manifest, write_manifest
from .readme import README, read_edited
from .render import render_card


def write_card(folder: PathLike, manifest: dict[str, Any], destination: PathLike | None = None) -> None:
    """Leaves an edited README alone. If `folder` is temporary, `destination` is the folder that it will become."""
    if read_edited(Path(folder if destination is None else destination).expanduser()) is None:
        Path(folder, README).write_bytes(render_card(manifest).encode())


def write_model_card(folder: PathLike, description: dict[str, Any], *, destination: PathLike | None = None) -> None:
    """From a model's `describe()`. Also writes the manifest from which a push makes the card again."""
    manifest = new_manifest("model", {"model": description})
    write_manifest(Path(folder), manifest)
    write_card(folder, manifest, destination)


def write_dataset_card(
    folder: PathLike, provenance: dict[str, Any], *, destination: PathLike | None = None, **sizes: int
) -> None:
    """For a folder of Parquet shards. The sizes are `documents` and `bytes`."""
    subset = {"signals": provenance.get("signals"), "data": provenance | sizes}
    write_card(folder, new_manifest("dataset", {"subsets": [subset]}), destination)
