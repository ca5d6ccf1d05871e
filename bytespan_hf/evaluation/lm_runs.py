"""The folder of `compare_lm`: a file for each finished run, named after all that decides its result."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..core.errors import ByteSpanError
from ..core.output import atomic_file, check_writable, printable

FORMAT_VERSION = 1
_RESULTS = ("bits_per_byte", "steps", "parameters", "held_out_tokens", "lossy_passages")


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


class RunFolder:
    def __init__(self, path: Path) -> None:
        self._runs = path / "runs"
        check_writable(self._runs, folder=True)

    def find(self, conditions: dict[str, Any]) -> dict[str, Any] | None:
        path = self._path(conditions, ".json")
        if not path.exists():
            return None
        try:
            stored = json.loads(path.read_bytes())
            if stored["format_version"] <= FORMAT_VERSION:
                run = stored["run"]
                if stored["conditions"] != conditions or not all(run[key] >= 0 for key in _RESULTS):
                    raise ValueError("it does not hold the run that its name stands for")
                return run
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise ByteSpanError(f"{printable(str(path))} is damaged. Delete it to repeat that run.") from error
        raise ByteSpanError(f"{printable(str(path))} was written by a later release of bytespan_hf. Upgrade it.")

    def add(self, name: str, conditions: dict[str, Any], run: dict[str, Any]) -> None:
        self._write(self._path(conditions, ".json"), {"tokenizer": name, "conditions": conditions, "run": run})

    @contextmanager
    def claim(self, conditions: dict[str, Any], *, wait: bool) -> Iterator[bool]:
        """Whether this process may make these runs. A claim ends with its process, however that ends."""
        from filelock import FileLock, Timeout

        self._runs.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self._path(conditions, ".lock", hidden=True))
        try:
            lock.acquire(timeout=-1 if wait else 0, poll_interval=1)
        except Timeout:
            yield False
            return
        try:
            yield True
        finally:
            lock.release()

    def write_results(self, comparison: dict[str, Any]) -> None:
        self._write(self._runs.parent / "results.json", comparison)

    def _path(self, conditions: dict[str, Any], suffix: str, *, hidden: bool = False) -> Path:
        return self._runs / ("." * hidden + digest_of(conditions)[:24] + suffix)

    def _write(self, path: Path, content: dict[str, Any]) -> None:
        with atomic_file(path) as new:
            new.write_text(json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2) + "\n")
