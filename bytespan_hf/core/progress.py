"""Progress reports, in the three formats that `BpeTrainer` knows."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

FORMATS = ("indicatif", "json", "silent")


@dataclass(frozen=True)
class Progress:
    """Where a job reports how far it is: a bar ("indicatif"), JSON lines on stderr, or nowhere."""

    format: str = "indicatif"

    @classmethod
    def shown(cls, show_progress: bool) -> "Progress":
        return cls("indicatif" if show_progress else "silent")

    @contextmanager
    def stage(self, name: str, total: int | None = None, unit: str = "B") -> Iterator[Callable[[int], object]]:
        """Yield a function that takes the amount of work just finished."""
        if self.format == "silent":
            yield lambda amount: None
        elif self.format == "json":
            current = 0

            def report(amount: int) -> None:
                nonlocal current
                current += int(amount)
                print(json.dumps({"stage": name, "current": current, "total": total}), file=sys.stderr, flush=True)

            yield report
        else:
            from tqdm.auto import tqdm

            with tqdm(desc=name, total=total, unit=unit, unit_scale=unit == "B") as bar:
                yield bar.update


SILENT = Progress("silent")
