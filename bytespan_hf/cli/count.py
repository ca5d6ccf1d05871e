"""bytespan count and bytespan threshold: the steps of training that a job array can share out."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import warn
from ..core.output import check_writable, printable
from .options import Files, NumThreads, OptionalFiles, Quiet, with_reading
from .terminal import say
from .trainer_options import LM, files_or_groups, trainer_arguments, with_trainer_options


@with_trainer_options(learning=False)
@with_reading
def count(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write, as NAME.counts.")],
    files: OptionalFiles = None,
    lm: LM = None,
    quiet: Quiet = False,
    *,
    settings: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Count one shard's spans, for `bytespan train` to add up.

    Give all shards one --threshold, from `bytespan threshold`.
    """
    from .. import ByteSpanTrainer

    sources = files_or_groups(files, settings)
    trainer = ByteSpanTrainer(**trainer_arguments(settings, reading, quiet))
    for name in ("template", "trim_offsets"):
        if name in settings:
            warn(f"--{name.replace('_', '-')} has no effect on counts. Give it to `bytespan train`.")
    check_writable(output, folder=False)
    counts = trainer.count_files(sources, lm, **reading)
    counts.save(output)
    say(f"{counts.summary()}\nSaved the counts to {printable(str(output))}")


@with_reading
def threshold(
    files: Files,
    signal: Annotated[str, typer.Option(metavar="NAME", help="The per-byte column.")] = "surprisal",
    threshold_percentile: Annotated[
        float, typer.Option(metavar="X", help="The percentile of its finite, non-zero values.")
    ] = 30,
    weight_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="A column of numbers: a row counts that many times.")
    ] = None,
    num_threads: NumThreads = None,
    quiet: Quiet = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Print a stats dataset's threshold, and nothing else, for `bytespan count --threshold`."""
    from .. import ByteSpanTrainer, read_files

    trainer = ByteSpanTrainer(
        signal=signal,
        threshold_percentile=threshold_percentile,
        weight_column=weight_column,
        num_threads=num_threads,
        show_progress=not quiet,
    )
    # Nine digits name a float32 exactly.
    print(f"{trainer.find_threshold(read_files(files, **reading)):.9g}")
