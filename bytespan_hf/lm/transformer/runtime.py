"""Where and how torch runs. Global switches are set for a while and then put back."""

from collections.abc import Iterator
from contextlib import contextmanager

from ...core.errors import ByteSpanError, check_integer


def choose_device(device: str | None) -> str:
    import torch

    if device is None:
        return "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise ByteSpanError(
            f'device={device!r} is not available. Give "cpu", or omit it to choose the best.'
        ) from error
    return device


@contextmanager
def torch_threads(num_threads: int | None) -> Iterator[None]:
    import torch

    before = torch.get_num_threads()
    if num_threads is not None:
        torch.set_num_threads(check_integer("num_threads", num_threads, 1))
    try:
        yield
    finally:
        if num_threads is not None:
            torch.set_num_threads(before)


@contextmanager
def quiet_transformers() -> Iterator[None]:
    """Hide the bars and reports that come with every load and save. Bars of downloads stay."""
    from transformers.utils import logging

    bars, verbosity = logging._tqdm_active, logging.get_verbosity()
    # The public switch would also turn the Hub's bars off, and on again whatever the user had chosen.
    logging._tqdm_active = False
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging._tqdm_active = bars
        logging.set_verbosity(verbosity)
