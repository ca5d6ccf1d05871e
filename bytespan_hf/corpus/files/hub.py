"""A dataset on the Hub, by name."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

from ...core.errors import ByteSpanError
from ...core.output import printable
from ..fields import TextColumn
from ..source import Rows, Source


class HubSource(Source):
    """Downloaded once into the `datasets` cache, since training reads its data more than once."""

    def __init__(
        self, name: str, config_name: str | None, split: str | None, text_column: TextColumn, errors: str
    ) -> None:
        import datasets

        from ..inputs import as_source

        try:
            data = datasets.load_dataset(name, config_name, split=split)
        # The clients raise many unrelated types, which differ between their versions.
        except Exception as error:
            detail = printable(" ".join(str(error).split())[:600])
            if not isinstance(error, OSError):
                raise ByteSpanError(
                    f"There is no file or folder {name!r}, and the Hub dataset of that name did not load: "
                    f"{detail.rstrip('.')}. Check --config-name and --split."
                ) from error
            # Nothing says that a Hub dataset was meant.
            cause = (
                "has none of that name that you may read" if isinstance(error, FileNotFoundError) else "gave no answer"
            )
            raise ByteSpanError(
                f"There is no file or folder {name!r} in {printable(os.getcwd())}. Check the path. "
                f"If you meant a dataset, the Hub {cause}; a private one needs `hf auth login`."
            ) from error
        if split is None:
            split = str(next(iter(data))) if len(data) == 1 else "train"
            if split not in data:
                raise ByteSpanError(f"{name} has no 'train'. Give --split one of: {', '.join(map(repr, data))}.")
            data = data[split]
        self._source = as_source(data, text_column, errors)
        self._origin = {"dataset": name, "split": split} | ({"config": config_name} if config_name else {})
        self.columns, self.num_rows = self._source.columns, self._source.num_rows
        self.total_bytes = self._source.total_bytes

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        return self._source.read(columns)

    def provenance(self) -> dict[str, Any]:
        stored = {key: value for key, value in self._source.provenance().items() if key not in ("config", "files")}
        return stored | self._origin
