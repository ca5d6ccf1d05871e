"""Progress reports, in the three formats that `BpeTrainer` knows."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal, get_args

ProgressFormat = Literal["indicatif", "json", "silent"]
FORMATS = get_args(ProgressFormat)
Advance = Callable[[int], object]
# The formats of the stages that are being shown.
_open_stages: list[str] = []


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

    @contextmanager
    def stage(self, name: str, total: int | None = None, unit: str = "B") -> Iterator[Advance]:
        """Yield a function that takes the amount of work just finished.

        The total may be an estimate: it grows if the work passes it, and at the end it is what was done.
        """
        if self.format == "silent":
            yield lambda amount: None
            return
        _open_stages.append(self.format)
        try:
            if self.format == "json":
                yield from _json_lines(name, total)
            else:
                yield from _bar(f"{name} ({self.subject})" if self.subject else name, total, unit.strip())
        finally:
            _open_stages.remove(self.format)


def announce_compiling() -> None:
    """Explain the wait, once, to whoever is watching a stage."""
    if _open_stages:
        _say_compiling(_open_stages[-1])


@cache
def _say_compiling(format: str) -> None:
    if format == "json":
        print(json.dumps({"stage": "Compiling", "current": 0, "total": None}), file=sys.stderr, flush=True)
    else:
        from tqdm.auto import tqdm

        tqdm.write("Compiling for this machine. That takes some seconds, on the first run only.", file=sys.stderr)


def _json_lines(name: str, total: int | None) -> Iterator[Advance]:
    current = 0

    def report(amount: int) -> None:
        nonlocal current
        current += int(amount)
        line = {"stage": name, "current": current, "total": total and max(total, current)}
        print(json.dumps(line), file=sys.stderr, flush=True)

    yield report
    if total and current < total:
        total = current
        report(0)


def _bar(name: str, total: int | None, unit: str) -> Iterator[Advance]:
    from tqdm.auto import tqdm

    def layout(is_done: bool) -> str:
        amount = describe_amount(bar.n, None if is_done else bar.total, unit)
        if not bar.total:
            return f"{{desc}}: {amount} in {{elapsed}}"
        time = ""
        if is_done:
            time = " in {elapsed}"
        elif bar.n:
            time = ", {remaining} left"
        return f"{{desc}}: {{percentage:3.0f}}%|{{bar}}| {amount}{time}"

    def advance(amount: int) -> None:
        bar.n += int(amount)
        bar.total = bar.total and max(bar.total, bar.n)
        bar.bar_format = layout(is_done=False)
        bar.update(0)

    # Its monitor is a thread that would outlive the call. Every step redraws in any case.
    unmonitored = type("Bar", (tqdm,), {"monitor_interval": 0})
    opening = f"{{desc}}: {'  0%|{bar}| ' if total else ''}{describe_amount(0, total, unit)}"
    # A log keeps every redrawing. Without smoothing, the time left comes from the mean speed, and does not jump about.
    interval = 0.2 if sys.stderr and sys.stderr.isatty() else 2.0
    with unmonitored(
        desc=name, total=total or None, bar_format=opening, mininterval=interval, miniters=0, smoothing=0
    ) as bar:
        yield advance
        bar.total = bar.total and bar.n
        bar.bar_format = layout(is_done=True)


def describe_amount(done: int, total: int | None, unit: str) -> str:
    """
    >>> describe_amount(1_234_567, 27_000_000, "B"), describe_amount(812, None, "B"), describe_amount(3, 1200, "steps")
    ('1.2/27.0 MB', '812 B', '3/1,200 steps')
    """
    numbers = [done, total] if total else [done]
    if unit == "B":
        for scale, name in ((10**12, "TB"), (10**9, "GB"), (10**6, "MB"), (10**3, "kB")):
            if numbers[-1] >= scale:
                return "/".join(f"{number / scale:,.1f}" for number in numbers) + f" {name}"
    return "/".join(f"{number:,}" for number in numbers) + f" {unit}"


SILENT = Progress("silent")
