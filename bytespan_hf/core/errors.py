"""The error and the warning that every stage gives for bad input, and the checks that they share."""

import inspect
import math
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


class ByteSpanError(ValueError):
    """Bad input or an impossible setting. The message names the cause and the fix.

    >>> from bytespan_hf import ByteSpanTrainer
    >>> try:
    ...     ByteSpanTrainer(method="merge")
    ... except ByteSpanError as error:
    ...     print(error)
    method='merge' is not known. Choose one of: frequency, incremental, seeding, pruning.
    """


class MissingExtraError(ByteSpanError, ImportError):
    """An optional dependency is not installed."""


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in this package the cause was found."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(("bytespan_hf.", "contextlib")):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def empty_corpus(
    problem: str = "The corpus is empty", cause: str = "the input has no rows, or only empty ones"
) -> ByteSpanError:
    return ByteSpanError(f"{problem}: {cause}. Check the files, the split and the text column.")


def check_format_version(subject: str, found: int, newest: int) -> None:
    """Refuse a file of ours that a later release wrote. `newest` is the version that this one writes."""
    if found > newest:
        raise ByteSpanError(
            f"{subject} was written by a later release of bytespan_hf. It has format version {found}, and this release "
            f"reads up to version {newest}. Upgrade bytespan_hf."
        )


def utf8(text: str) -> bytes:
    """The bytes of one text that a user has passed."""
    if not isinstance(text, str):
        raise ByteSpanError(f"The text is a {type(text).__name__}. Give one string.")
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        raise ByteSpanError(
            f"The text has a lone surrogate, {text[error.start]!a}, at character {error.start}. UTF-8 cannot hold it: "
            "remove or replace it."
        ) from None


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ByteSpanError(f"{name}={value!r} is not known. Choose one of: {', '.join(choices)}.")


def check_integer(name: str, value: Any, lowest: int, highest: int | None = None) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < lowest or (highest is not None and value > highest):
        allowed = f"of at least {lowest:,}" if highest is None else f"from {lowest:,} to {highest:,}"
        raise ByteSpanError(f"{name}={value!r} cannot be used. Give a whole number {allowed}.")
    return int(value)


def check_number(
    name: str, value: Any, lowest: float = -math.inf, highest: float = math.inf, *, finite: bool = True
) -> float:
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not real or not lowest <= value <= highest or (finite and math.isinf(value)):
        allowed = f" from {lowest:g}" if lowest > -math.inf else ""
        if highest < math.inf:
            allowed += f" to {highest:g}"
        elif allowed:
            allowed += " up"
        raise ByteSpanError(f"{name}={value!r} cannot be used. Give a number{allowed}.")
    return float(value)
