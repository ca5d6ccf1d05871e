"""A folder that is filled one whole shard at a time, so that a long job can stop and go on."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from .errors import ByteSpanError
from .output import atomic_file, printable
from .paths import PathLike

# Present in a folder for as long as it is being filled.
UNFINISHED = "UNFINISHED.json"
_LITTER = re.compile(r"\..*|~\$.*|__MACOSX|__pycache__|_SUCCESS|_(common_)?metadata|Thumbs\.db|desktop\.ini", re.I)
_MARK = re.compile(rb'\{"format_version": \d+(, "rows": \d+)?(, "writing": .*)?\}\n')


def is_litter(name: str) -> bool:
    """Hidden files, and what operating systems and tools leave behind."""
    return _LITTER.fullmatch(name) is not None


def split_name(split: Any) -> str:
    """For the names of shards. "test[:10%]" is still the test split."""
    return re.sub(r"\W+", "_", re.split(r"[\[+]", str(split or ""))[0]) or "train"


class ShardFolder:
    """It must have been claimed. `done` says, for messages, what is done to the text."""

    def __init__(self, path: PathLike, done: str) -> None:
        self.path, self.name, self.done = Path(path).expanduser(), printable(os.fspath(path)), done
        mark = self.path / UNFINISHED
        is_ours = mark.is_file() and mark.stat().st_size < 1 << 20 and _MARK.fullmatch(mark.read_bytes())
        # What an unfinished job of ours has noted.
        self.mark: dict[str, Any] | None = json.loads(mark.read_bytes()) if is_ours else None

    def check_holds_nothing_else(self, has_earlier_work: bool, shard_name: str) -> None:
        """Beside earlier work, the user may keep what they like."""
        others = [name for name in os.listdir(self.path) if not is_litter(name)]
        if has_earlier_work:
            others = [name for name in others if name == UNFINISHED]
        if self.mark:
            others = [name for name in others if name != UNFINISHED and not re.fullmatch(shard_name, name)]
        if others:
            raise ByteSpanError(
                f"{self.name} already holds {printable(min(others))}, which would be mixed up with the shards. "
                "Choose a new or empty folder."
            )

    def check_is_same_job(self, earlier: Mapping[str, Any], job: Mapping[str, Any], words: Mapping[str, str]) -> None:
        """`words` has, for each key that defines a job, what to call its being another."""
        changed = [words[key] for key in words if earlier.get(key) != job.get(key)]
        if changed:
            raise ByteSpanError(
                f"{self.name} was {self.done} with {' and '.join(changed)}. "
                "Repeat the earlier call to go on with it, or choose another folder."
            )

    @contextmanager
    def reading(self, file: Path, if_ours: str = "") -> Iterator[None]:
        try:
            yield
        except ByteSpanError:
            raise
        except (OSError, ValueError, LookupError, TypeError, pa.ArrowException) as error:
            raise ByteSpanError(
                f"Cannot go on from {printable(str(file))}: it is damaged or not ours ({printable(str(error))}). "
                f"Choose another output folder. {if_ours}".rstrip()
            ) from error

    def mark_unfinished(self, **facts: Any) -> None:
        with atomic_file(self.path / UNFINISHED) as file:
            file.write_text(json.dumps({"format_version": 1, **facts}) + "\n")

    def mark_finished(self) -> None:
        (self.path / UNFINISHED).unlink(missing_ok=True)
