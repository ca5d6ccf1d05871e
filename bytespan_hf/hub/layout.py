"""The part of a dataset card's metadata that tells `load_dataset` which files make up each config and split."""

import copy
import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Any

from datasets import DatasetInfo, Features, SplitDict, SplitInfo

# No public name reads or writes the card's spelling of features, which the pushes of `datasets` check.
from datasets.info import DatasetInfosDict
from huggingface_hub import DatasetCardData

from ..cards.readme import LAYOUT_KEYS
from ..core.errors import ByteSpanError

_PLACEHOLDER = "upload-in-progress"


def config_folder(config: str) -> str:
    """The place that `datasets` uses, so that its pushes and ours can share a repository."""
    return "data" if config == "default" else config


class DatasetLayout:
    """Raises ValueError, TypeError, KeyError or AttributeError if the metadata is malformed."""

    def __init__(self, metadata: dict[str, Any], files: Iterable[str]) -> None:
        self._data = DatasetCardData(**{key: copy.deepcopy(metadata[key]) for key in LAYOUT_KEYS if key in metadata})
        self._infos = DatasetInfosDict.from_dataset_card_data(self._data)
        self._configs = {entry["config_name"]: entry for entry in self._data.get("configs") or []}
        self._configs.pop(_PLACEHOLDER, None)
        for config in self._configs:
            self.patterns(config)
        # Without a list of configs, these files are found by their names. A list that left them out would hide them.
        implied = {match[1] for path in files if (match := re.fullmatch(r"data/([\w.]+)-\d{5}.*\.parquet", path))}
        if implied and not self._configs:
            self._set_patterns("default", {split: f"data/{split}-*" for split in sorted(implied)})

    def patterns(self, config: str) -> dict[str, Any]:
        """Each split's pattern or list of patterns."""
        listed = self._configs.get(config, {}).get("data_files") or []
        if isinstance(listed, str) or any(isinstance(entry, str) for entry in listed):
            return {"train": listed}
        return {str(entry["split"]): entry["path"] for entry in listed}

    def files_free_for(self, config: str, split: str, files: Iterable[str]) -> set[str]:
        """Without the files that the card gives to other splits and not to this one."""
        own: list[str] = []
        others: list[str] = []
        for each_config in self._configs:
            for each_split, listed in self.patterns(each_config).items():
                patterns = own if (each_config, each_split) == (config, split) else others
                patterns += [listed] if isinstance(listed, str) else listed

        def matches(path: str, patterns: list[str]) -> bool:
            return any(fnmatchcase(path, str(pattern)) for pattern in patterns)

        return {path for path in files if matches(path, own) or not matches(path, others)}

    def check_features(self, config: str, splits: list[str], features: Features) -> None:
        info = self._infos.get(config)
        if info and info.features and set(info.splits or ()) - set(splits) and info.features != features:
            raise ByteSpanError(
                f"The splits of a config must have the same columns. {config!r} has {info.features} on the Hub, and "
                f"this dataset has {features}. Give another config_name (--config-name)."
            )

    def update(self, config: str, features: Features, splits: dict[str, SplitInfo], download_size: int) -> None:
        """`splits` are keyed by the pattern of their files."""
        self._set_patterns(config, {split.name: pattern for pattern, split in splits.items()})
        earlier = self._infos.get(config)
        by_name = dict(earlier.splits) if earlier and earlier.splits else {}
        by_name |= {split.name: split for split in splits.values()}
        merged = SplitDict()
        for split in by_name.values():
            merged.add(split)
        info = DatasetInfo(config_name=config, features=features, download_size=download_size)
        # load_dataset checks every split against this list, so a list that lacks one is worse than none.
        if set(merged) == set(self.patterns(config)):
            info.splits, info.dataset_size = merged, sum(split.num_bytes for split in merged.values())
        DatasetInfosDict({config: info}).to_dataset_card_data(self._data)

    def describe(self, config: str, description: str) -> None:
        """`load_dataset` hands this on as `info.description`."""
        entries = self._data["dataset_info"]
        for entry in entries if isinstance(entries, list) else [entries]:
            if entry.get("config_name", "default") == config:
                entry["description"] = description

    def metadata(self) -> dict[str, Any]:
        """There is always a config: with none, loaders would take every file that they find, whole split or not."""
        configs = [self._configs[name] for name in sorted(self._configs, key=str)]
        listed = {"configs": configs or [{"config_name": _PLACEHOLDER, "data_files": f"{_PLACEHOLDER}/*"}]}
        return listed | ({"dataset_info": self._data["dataset_info"]} if self._data.get("dataset_info") else {})

    def _set_patterns(self, config: str, patterns: dict[str, str]) -> None:
        listed = [{"split": split, "path": path} for split, path in (self.patterns(config) | patterns).items()]
        self._configs.setdefault(config, {"config_name": config})["data_files"] = listed
