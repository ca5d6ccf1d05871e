"""A dataset on the Hub, by name."""

import os
from typing import cast

from ...core.errors import ByteSpanError
from ...core.output import printable
from ..fields import TextColumn
from ..inputs import NamedColumns, as_source
from ..source import Source
from .splits import choose


def read_hub(name: str, config_name: str | None, split: str | None, text_column: TextColumn, errors: str) -> Source:
    """Downloaded once into the `datasets` cache, since training reads its data more than once."""
    import datasets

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
        cause = "has none of that name that you may read" if isinstance(error, FileNotFoundError) else "gave no answer"
        raise ByteSpanError(
            f"There is no file or folder {name!r} in {printable(os.getcwd())}. Check the path. "
            f"If you meant a dataset, the Hub {cause}; a private one needs `hf auth login`."
        ) from error
    if split is None:
        split = choose("--split", None, list(map(str, data)), "train", name)
        data = data[split]
    source = cast(NamedColumns, as_source(data, text_column, errors))
    stored = {key: value for key, value in source.origin.items() if key not in ("config", "files")}
    source.origin = stored | {"dataset": name, "split": split} | ({"config": config_name} if config_name else {})
    return source
