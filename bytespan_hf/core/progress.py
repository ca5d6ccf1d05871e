"""Progress reports, in the three formats that `BpeTrainer` knows."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal, get_args

ProgressFormat = Literal["indicatif", "json", "silent"]
FORMATS = get_args(ProgressFormat)
Advance = Callable[[int], object]
# The formats of the stages that are being shown.
_open_stages: list[str] = []


def unreported(amount: int) -> None:
    """The `Advance` of work that nobody watches."""


@dataclass(frozen=True)
class Progress:
    """Where a job reports how far it is: a bar ("indicatif"), JSON lines on stderr, or nowhere."""

    format: str = "indicatif"
    # Tells apart the bars of jobs that go through the same stages.
    subject: str = ""

    @classmethod
    def shown(cls, show_progress: bool) -> "Progress":
        return cls("indicatif" if show_progress else "silent")

    def about(self, subject: str) -> "Progress":
        return replace(self, subject=subject)

    def say(self, message: str) -> None:
        """Print a line above any bars."""
        if self.format == "indicatif":
            from tqdm.auto import tqdm

            tqdm.write(message, file=sys.stderr)

    @contextmanager
    def stage(self, name: str, total: int | None = None, unit: str = "B") -> Iterator[Advance]:
        """Yield a function that takes the amount of work just finished.

        The total may be an estimate: it grows if the work passes it, and at the end it is what was done.
        """
        if self.format == "silent":
            yield unreported
            return
        done = 0

        def advance(amount: int) -> None:
            nonlocal done
            done += int(amount)
            show(done, total and max(total, done))

        title = f"{name} ({self.subject})" if self.subject else name
        with nullcontext(partial(_print_json, name)) if self.format == "json" else _bar(title, total, unit) as show:
            _open_stages.append(self.format)
            try:
                yield advance
            finally:
                _open_stages.remove(self.format)
            if total and done < total:
                show(done, done)


SILENT = Progress("silent")


def announce_compiling() -> None:
    """Explain the wait, once, to whoever is watching a stage."""
    if _open_stages:
        _say_compiling(_open_stages[-1])


@cache
def _say_compiling(format: str) -> None:
    if format == "json":
        _print_json("Compiling", 0, None)
    Progress(format).say("Compiling for this machine. That takes some seconds, on the first run only.")


def _print_json(stage: str, done: int, total: int | None) -> None:
    print(json.dumps({"stage": stage, "current": done, "total": total}), file=sys.stderr, flush=True)


@contextmanager
def _bar(title: str, total: int | None, unit: str) -> Iterator[Callable[[int, int | None], None]]:
    from tqdm.auto import tqdm

    def show(done: int, total: int | None) -> None:
        bar.total = total or None
        bar.update(done - bar.n)

    # Its monitor is a thread that would outlive the call.
    unmonitored = type("Bar", (tqdm,), {"monitor_interval": 0})
    # A log keeps every redrawing. Without smoothing, the time left comes from the mean speed, and does not jump about.
    pace = {"mininterval": 0.2 if sys.stderr and sys.stderr.isatty() else 2.0, "miniters": 0, "smoothing": 0}
    units = {"unit": unit, "unit_scale": True} if unit == "B" else {"unit": f" {unit}"}
    with unmonitored(desc=title, total=total or None, **units, **pace) as bar:
        yield show
