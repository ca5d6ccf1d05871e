"""Where a dataset's shards lie, and the metadata of its card that tells `load_dataset` so."""

import re
from fnmatch import fnmatchcase
from typing import Any

from datasets import Features
from datasets.data_files import sanitize_patterns

from ..cards.readme import README, Card
from ..core.errors import ByteSpanError
from ..core.libraries import explained
from .remote import Remote

# As `datasets` names shards, or in folders named after the split's content, where no earlier pattern finds them.
_SHARD = re.compile(r"([\w.-]+)/([\w.]+)(-\d{5,}(-of-\d+)?(-[0-9a-f]{16})?\.parquet$|/[0-9a-f]{12}-)")
# With no config at all, loaders would take every file that they find, whole split or not.
_PLACEHOLDER = "upload-in-progress"


def stem_of(config: str, split: str) -> str:
    """The place that `datasets` uses, so that its pushes and ours can share a repository."""
    return f"{'data' if config == 'default' else config}/{split}"


class Layout:
    """The card of the repository as it stands, whose entries for each config can be changed."""

    def __init__(self, remote: Remote) -> None:
        self.card = Card.parse(remote.read(README), f"{remote.repo_id}/{README}")
        self._shards = [match for match in map(_SHARD.match, remote.files) if match]
        with explained(f"The configs in {remote.repo_id}/{README} are malformed", "Correct them."):
            self.configs, self.infos = self._by_config("configs"), self._by_config("dataset_info")
            listed = {name: config.get("data_files", {}) for name, config in self.configs.items()}
            self._patterns = {name: sanitize_patterns(files) for name, files in listed.items()}
        # With no list of configs, or after the card was deleted, a list that left these out would hide them.
        for match in [] if self.configs else self._shards:
            pattern = f"{match[0]}*/*.parquet" if match[0].endswith("-") else f"{match[1]}/{match[2]}-*"
            self.point("default" if match[1] == "data" else match[1], match[2], pattern)
        self.configs.pop(_PLACEHOLDER, None)

    def _by_config(self, key: str) -> dict[str, dict[str, Any]]:
        listed = self.card.metadata.get(key) or []
        entries = [listed] if isinstance(listed, dict) else listed
        return {entry.get("config_name", "default"): {**entry} for entry in entries}

    def point(self, config: str, split: str, pattern: str) -> None:
        self._patterns[config] = self._patterns.get(config, {}) | {split: [pattern]}
        listed = [{"split": str(name), "path": paths} for name, paths in self._patterns[config].items()]
        self.configs[config] = self.configs.get(config, {}) | {"config_name": config, "data_files": listed}

    def record(self, config: str, features: Features, splits: dict[str, dict[str, Any]]) -> None:
        """`splits` has the sizes of those that are being pushed. Refuses columns that differ from the others'."""
        # No public name gives the card's spelling of features, which the pushes of `datasets` check.
        info, columns = self.infos.get(config, {}), features._to_yaml_list()
        others = {split["name"]: split for split in info.get("splits", ()) if split["name"] not in splits}
        if others and info.get("features", columns) != columns:
            raise ByteSpanError(
                f"The splits of a config must have the same columns. {config!r} has {info['features']} on the Hub, and "
                f"this dataset has {columns}. Give another config_name (--config-name)."
            )
        # The names of classes are values from the data. The shards have them too, and load_dataset finds them there.
        self.infos[config] = {"config_name": config}
        if "'class_label'" not in str(columns):
            self.infos[config]["features"] = columns
        # load_dataset checks every split against this list, so a list that lacks one is worse than none.
        if set(self._patterns.get(config, ())) <= set(others | splits):
            self.infos[config]["splits"] = list((others | splits).values())

    def unused(self, stem: str) -> list[str]:
        """The shards of this split that the card no longer gives to any."""
        patterns = [each for splits in self._patterns.values() for paths in splits.values() for each in paths]
        shards = [match.string for match in self._shards if f"{match[1]}/{match[2]}" == stem]
        return [path for path in shards if not any(fnmatchcase(path, str(pattern)) for pattern in patterns)]

    def applied_to(self, card: Card) -> bytes:
        configs = list(self.configs.values()) or [{"config_name": _PLACEHOLDER, "data_files": f"{_PLACEHOLDER}/*"}]
        return Card(card.metadata | {"configs": configs, "dataset_info": list(self.infos.values())}, card.body).encode()
