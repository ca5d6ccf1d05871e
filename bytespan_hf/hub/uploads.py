"""A split's shards on their way to the Hub, and the paths that they get there."""

import hashlib
import re
import secrets
import tempfile
from collections.abc import Collection, Iterable
from pathlib import Path

import pyarrow.parquet as pq
from datasets import SplitInfo
from huggingface_hub import CommitOperationAdd

from .changes import FOLDER_ENTRIES
from .layout import config_folder
from .remote import EmptyRemote
from .shards import Split

# Shards go up in groups, to save requests. The bytes bound what waits on the local disk.
GROUP_FILES, GROUP_BYTES = 50, 250 << 20


class Upload:
    """Making one sends the shards. They are in no revision until a commit names them."""

    def __init__(self, split: Split, config: str, remote: EmptyRemote) -> None:
        self.split, self.info = split, SplitInfo(split.name, num_bytes=0, num_examples=0)
        self.shards: list[CommitOperationAdd] = []
        self._stem = f"{config_folder(config)}/{split.name}"
        # As we name shards, and as `datasets` does.
        names = r"-\d{5,}(-of-\d{5,})?(-[0-9a-f]{16})?\.parquet$|/[0-9a-f]{12}-\d{3}/"
        self._shard = re.compile(f"{re.escape(self._stem)}({names})")
        self._digest = hashlib.sha256()
        with tempfile.TemporaryDirectory() as scratch:
            self._send(split.shards(Path(scratch)), Path(scratch), remote)

    def _send(self, files: Iterable[Path], scratch: Path, remote: EmptyRemote) -> None:
        waiting: list[CommitOperationAdd] = []
        for file in files:
            footer = pq.read_metadata(file)
            self.info.num_examples += footer.num_rows
            self.info.num_bytes += sum(footer.row_group(i).total_byte_size for i in range(footer.num_row_groups))
            # The client remembers what is at this path now, and would leave an equal file out of a later commit.
            shard = CommitOperationAdd(f"{self._stem}-{secrets.token_hex(8)}.parquet", file)
            self._digest.update(shard.upload_info.sha256)
            self.shards.append(shard)
            waiting.append(shard)
            if len(waiting) == GROUP_FILES or sum(each.upload_info.size for each in waiting) >= GROUP_BYTES:
                remote.send_ahead(waiting)
                waiting = []
                for written in list(scratch.iterdir()):
                    written.unlink()
        if waiting:
            remote.send_ahead(waiting)

    def pattern(self, apart: bool) -> str:
        """Shards are `apart` in folders named after their content, where no earlier pattern finds them."""
        return f"{self._stem}/{self._digest.hexdigest()[:12]}-*/*.parquet" if apart else f"{self._stem}-*"

    def paths(self, apart: bool) -> dict[str, CommitOperationAdd]:
        def path(index: int) -> str:
            if not apart:
                return f"{self._stem}-{index:05d}.parquet"
            return self.pattern(apart).replace("*/*", f"{index // (FOLDER_ENTRIES // 2):03d}/{index:06d}")

        return {path(index): shard for index, shard in enumerate(self.shards)}

    def replaced(self, files: Iterable[str], apart: bool) -> list[str]:
        """The earlier shards of this split among the files. A folder of shards counts as one, and ends in "/"."""
        own = self.paths(apart)
        kept = {*own, *(path.rpartition("/")[0] + "/" for path in own)}
        return sorted({match[0] for path in files if (match := self._shard.match(path))} - kept)

    def would_mix_with(self, files: Iterable[str], own_files: Collection[str]) -> bool:
        """Whether the split's plain pattern would find a file that is no shard of it."""
        found = [path for path in files if path.startswith(f"{self._stem}-")]
        return any(path not in own_files or not self._shard.match(path) for path in found)
