"""A dataset on the Hub, by name."""

from collections.abc import Iterator, Sequence
from typing import Any

from ...core.errors import ByteSpanError
from ...core.output import printable
from ..source import Rows, Source


class HubSource(Source):
    """Downloaded once into the `datasets` cache, since training reads its data more than once."""

    def __init__(self, name: str, config_name: str | None, split: str | None, text_column: str | None) -> None:
        import datasets

        from ..inputs import as_source

        try:
            data = datasets.load_dataset(name, config_name, split=split)
        # The clients raise many unrelated types, which differ between their versions.
        except Exception as error:
            detail = printable(" ".join(str(error).split())[:600])
            raise ByteSpanError(
                f"There is no file or folder {name!r}, and loading it from the Hub failed: {detail.rstrip('.')}. "
                "Check the path, or the name, --config-name and --split. A private dataset needs `hf auth login`."
            ) from error
        if split is None:
            split = str(next(iter(data))) if len(data) == 1 else "train"
            if split not in data:
                raise ByteSpanError(f"{name} has no 'train'. Give --split one of: {', '.join(map(repr, data))}.")
            data = data[split]
        self._source = as_source(data, text_column)
        self._origin = {"dataset": name, "split": split} | ({"config": config_name} if config_name else {})
        self.columns, self.num_rows = self._source.columns, self._source.num_rows

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        return self._source.read(columns)

    def provenance(self) -> dict[str, Any]:
        model = {key: value for key, value in self._source.provenance().items() if key in ("lm", "normalizer")}
        return model | self._origin
