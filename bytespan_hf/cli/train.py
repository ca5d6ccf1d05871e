"""bytespan train."""

import ctypes
import platform
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from .options import OptionalFiles, Quiet, RayAddress, with_reading
from .terminal import say
from .trainer_options import LM, files_or_groups, trainer_arguments, with_trainer_options


@with_trainer_options(learning=True)
@with_reading
def train(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the tokenizer.")],
    files: OptionalFiles = None,
    vocab_size: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Tokens in all. Default: 30000. Repeat it for several sizes, each in DIR/N."),
    ] = None,
    lm: LM = None,
    ray_address: RayAddress = None,
    quiet: Quiet = False,
    *,
    settings: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Train a tokenizer on raw text, on a stats dataset, or on files from `bytespan count`."""
    started = time.perf_counter()
    _keep_pandas_out()
    if lm is None and ray_address is None:
        _use_one_heap()
    from .. import ByteSpanTrainer

    sizes = vocab_size or [ByteSpanTrainer.vocab_size]
    sources = files_or_groups(files, settings)
    trainer = ByteSpanTrainer(sizes[0], **trainer_arguments(settings, reading, quiet))
    summary = trainer.train_to_folder(sources, output, lm, vocab_sizes=sizes, ray_address=ray_address, **reading)
    folder = output / str(sizes[-1]) if len(set(sizes)) > 1 else output
    seconds = time.perf_counter() - started
    say(f"{summary}\nDone in {seconds:.1f} s.\nLoad it with AutoTokenizer.from_pretrained({str(folder)!r}).")


class _NoPandas:
    def find_spec(self, name: str, *_: Any) -> None:
        if name == "pandas":
            raise ImportError(name)


def _keep_pandas_out() -> None:
    """pyarrow imports pandas just to check for frames, which takes 0.2 s and 40 MB. It tries again if needed."""
    if "pyarrow" not in sys.modules:
        import pyarrow

        sys.meta_path.insert(0, finder := _NoPandas())
        try:
            pyarrow.array([0])
        finally:
            sys.meta_path.remove(finder)


def _use_one_heap() -> None:
    """glibc gives each thread a heap that keeps what it frees, which adds 200 MB to a large run.

    Our arrays are allocated under the GIL in any case, so sharing one heap costs no time.
    """
    if platform.libc_ver()[0] == "glibc":
        m_arena_max = -8
        ctypes.CDLL(None).mallopt(m_arena_max, 1)
