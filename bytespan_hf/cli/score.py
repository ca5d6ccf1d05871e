"""bytespan score"""

from typing import Annotated, Any

import typer

from ..core.errors import ByteSpanError
from ..core.output import check_writable
from . import options
from .options import RUNNING, under

_MODEL = "The model of --lm"


@options.with_reading
def score(
    files: options.Files,
    output: Annotated[str, typer.Option("--output", "-o", metavar="DIR", help="The folder for the Parquet shards.")],
    lm: Annotated[
        str | None,
        typer.Option(
            "--lm",
            metavar="NAME",
            help="A model's folder or Hub name. Default: n-gram models, each fitted on text that it does not score.",
        ),
    ] = None,
    signal: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="surprisal (the default), entropy, space_surprisal or eos_surprisal. May repeat."
        ),
    ] = None,
    normalizer: Annotated[str | None, typer.Option(metavar="NAME", help=options.NORMALIZER_HELP)] = None,
    subfolder: Annotated[str | None, under(_MODEL, "Where the model is inside --lm.")] = None,
    revision: Annotated[str | None, under(_MODEL, "The Hub branch, tag or commit of --lm.")] = None,
    context: Annotated[int | None, under(_MODEL, "The length of a Transformer's window.", "N")] = None,
    stride: Annotated[int | None, under(_MODEL, "How far that window moves.", "N")] = None,
    device: Annotated[str | None, under(_MODEL, "Such as cpu or cuda:1. Default: the GPU if there is one.")] = None,
    dtype: Annotated[
        str | None, under(_MODEL, "A Transformer's precision: float32 (the default), bfloat16 or float16.")
    ] = None,
    batch_size: Annotated[
        int | None, under(_MODEL, "Windows scored at once. Halved if memory runs out.", "N", min=1)
    ] = None,
    shard_bytes: Annotated[
        int | None, under(RUNNING, "Text in a shard. Default: 64 MiB, 4 MiB for a Transformer.", "N", min=1)
    ] = None,
    ray_address: options.RayAddress = None,
    num_threads: options.NumThreads = None,
    quiet: options.Quiet = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Score each byte of a corpus with a language model, giving a stats dataset.

    After an interruption, the same command goes on from the last finished shard.
    """
    from .. import load_lm, score_files

    loading: dict[str, Any] = {"subfolder": subfolder, "revision": revision, "context": context, "stride": stride}
    loading |= {"device": device, "dtype": dtype, "batch_size": batch_size}
    if lm is None and (given := [name for name, value in loading.items() if value is not None]):
        raise ByteSpanError(f"--{given[0].replace('_', '-')} describes a model. Give --lm.")
    check_writable(output, folder=True)
    model = None if lm is None else load_lm(lm, **loading)
    running: dict[str, Any] = {"shard_bytes": shard_bytes, "ray_address": ray_address, "num_threads": num_threads}
    print(
        score_files(
            files,
            output,
            model,
            signal or "surprisal",
            normalizer=normalizer,
            show_progress=not quiet,
            **running,
            **reading,
        )
    )
