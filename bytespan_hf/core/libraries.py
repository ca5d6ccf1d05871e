"""Libraries that are optional or slow to import, and their errors in our words."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from .errors import ByteSpanError, MissingExtraError
from .output import printable


def is_instance(value: object, module: str, *classes: str) -> bool:
    """`isinstance` without the import. Whoever holds one of a library's objects has imported it already."""
    library = sys.modules.get(module)
    return any(isinstance(value, getattr(library, name, ())) for name in classes)


@contextmanager
def quiet_transformers() -> Iterator[None]:
    """Hide the remark on import that torch is missing, and the bars and reports of every load and save.

    Bars of downloads stay.
    """

    def reject(record: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("transformers")
    logger.addFilter(reject)
    try:
        from transformers.utils import logging as settings
    finally:
        logger.removeFilter(reject)

    had_bars = settings._tqdm_active
    verbosity = settings.get_verbosity()
    # The public switch would also turn the Hub's bars off, and on again whatever the user had chosen.
    settings._tqdm_active = False
    settings.set_verbosity_error()
    try:
        yield
    finally:
        settings._tqdm_active = had_bars
        settings.set_verbosity(verbosity)


def require_extra(extra: str, *modules: str) -> None:
    """Raise an error with the install command unless all of the extra's modules are there."""
    for module in modules:
        if find_spec(module) is None:
            raise MissingExtraError(
                f"This needs {module}, which comes with the {extra!r} extra. "
                f'In a clone of bytespan_hf, run: pip install ".[{extra}]"'
            )


@contextmanager
def explained(problem: str, fix: str) -> Iterator[None]:
    """For a block that reads what may be damaged. Libraries have a class for each kind of damage, or none at all."""
    try:
        yield
    except (ByteSpanError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else " ".join(str(error).split())[:300].rstrip(".")
        raise ByteSpanError(printable(f"{problem} ({cause or type(error).__name__}). {fix}")) from error
