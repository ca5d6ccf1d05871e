"""The part of a dataset card's metadata that tells `load_dataset` which files make up each config and split."""

import copy
import re
from typing import Any

from datasets import DatasetInfo, Features, SplitDict, SplitInfo
from datasets.data_files import sanitize_patterns
from datasets.info import DatasetInfosDict
from datasets.utils.metadata import MetadataConfigs
from huggingface_hub import DatasetCardData

from ..cards.readme import LAYOUT_KEYS
from ..core.errors import ByteSpanError


def shard_prefix(config: str, split: str) -> str:
    """The place that `datasets` uses, so that its pushes and ours can share a repository."""
    return f"{'data' if config == 'default' else config}/{split}-"


class DatasetLayout:
    def __init__(self, metadata: dict[str, Any], files: list[str]) -> None:
        self._data = DatasetCardData(**{key: copy.deepcopy(metadata[key]) for key in LAYOUT_KEYS if key in metadata})
        self._infos = DatasetInfosDict.from_dataset_card_data(self._data)
        self._configs = MetadataConfigs.from_dataset_card_data(self._data)
        # Without a list of configs, these files are found by their names. A list that left them out would hide them.
        implied = {match[1] for path in files if (match := re.fullmatch(r"data/([\w.]+)-\d{5}.*\.parquet", path))}
        if implied and not self._configs:
            self._set_files("default", sorted(implied))

    def check_features(self, config: str, splits: list[str], features: Features) -> None:
        info = self._infos.get(config)
        if info and info.features and set(info.splits or ()) - set(splits) and info.features != features:
            raise ByteSpanError(
                f"The splits of a config must have the same columns. {config!r} has {info.features} on the Hub, and "
                f"this dataset has {features}. Give another config_name (--config-name)."
            )

    def update(self, config: str, features: Features, splits: list[SplitInfo], download_size: int) -> None:
        self._set_files(config, [split.name for split in splits])
        earlier = self._infos.get(config)
        merged = SplitDict()
        for split in ({**((earlier and earlier.splits) or {})} | {split.name: split for split in splits}).values():
            merged.add(split)
        info = DatasetInfo(config_name=config, features=features, download_size=download_size)
        # load_dataset checks every split against this list, so a list that lacks one is worse than none.
        if set(merged) == set(sanitize_patterns(self._configs[config]["data_files"])):
            info.splits, info.dataset_size = merged, sum(split.num_bytes for split in merged.values())
        DatasetInfosDict({config: info}).to_dataset_card_data(self._data)

    def describe(self, config: str, description: str) -> None:
        """`load_dataset` hands this on as `info.description`."""
        entries = self._data["dataset_info"]
        for entry in entries if isinstance(entries, list) else [entries]:
            if entry.get("config_name", "default") == config:
                entry["description"] = description

    def metadata(self) -> dict[str, Any]:
        return {key: self._data[key] for key in LAYOUT_KEYS if self._data.get(key)}

    def _set_files(self, config: str, splits: list[str]) -> None:
        entry = self._configs.setdefault(config, {})
        patterns = sanitize_patterns(entry["data_files"]) if "data_files" in entry else {}
        patterns |= {split: [f"{shard_prefix(config, split)}*"] for split in splits}
        entry["data_files"] = [
            {"split": str(split), "path": paths[0] if len(paths) == 1 else paths} for split, paths in patterns.items()
        ]
        self._configs.to_dataset_card_data(self._data)
