"""bytespan train-lm and score."""

from typing import Annotated, Any

from ..core.errors import ByteSpanError
from ..core.output import check_writable, printable
from .options import (
    NORMALIZER_HELP,
    RUNNING,
    Files,
    NumThreads,
    OptionTable,
    Quiet,
    RayAddress,
    as_typed,
    option,
    with_options,
    with_reading,
)

# The settings that `compare-lm` has too. Flags are typer's own, so that a yes or no has both.
MODEL_SETTINGS: OptionTable = {
    "Model": {
        "num_layers": Annotated[int | None, option("Transformer layers.", "N")],
        "num_heads": Annotated[int | None, option("Attention heads.", "N")],
        "hidden_size": Annotated[int | None, option("Width of the model.", "N")],
        "intermediate_size": Annotated[int | None, option("Width of the feed-forward layers.", "N")],
        "tie_embeddings": Annotated[bool | None, option("Share the input and output embeddings.", None)],
    },
    "Training": {
        "batch_size": Annotated[int | None, option("Windows in a step, over all processes.", "N")],
        "micro_batch_size": Annotated[
            int | None, option("Windows in memory at once. Lower it if memory runs out.", "N")
        ],
    },
    "Optimizer": {
        "learning_rate": Annotated[float | None, option("The rate between warm-up and decay.", "X")],
        "beta1": Annotated[float | None, option("AdamW's first beta.", "X")],
        "beta2": Annotated[float | None, option("AdamW's second beta.", "X")],
        "epsilon": Annotated[float | None, option("AdamW's epsilon.", "X")],
        "weight_decay": Annotated[float | None, option("AdamW's weight decay.", "X")],
        "max_grad_norm": Annotated[float | None, option("Where gradients are clipped.", "X")],
        "warmup_fraction": Annotated[float | None, option("The share of steps in which the rate rises.", "X")],
        "decay_fraction": Annotated[float | None, option("The share of steps in which the rate falls.", "X")],
    },
}
_RUN: OptionTable = {
    "Training": {
        "max_steps": Annotated[int | None, option("Steps to train for.", "N")],
    },
    "Model": {
        "context": Annotated[int | None, option("Bytes in a window.", "N")],
        "stride": Annotated[int | None, option("How far the window moves when this model scores text.", "N")],
    },
}
_REPORTING: OptionTable = {
    "Training": {
        "checkpoint_steps": Annotated[int | None, option("Steps between checkpoints.", "N")],
        "eval_steps": Annotated[int | None, option("Steps between reports of held-out bits per byte.", "N")],
        "eval_bytes": Annotated[int | None, option("Text to hold out, up to 5% of the corpus.", "N")],
        "seed": Annotated[int | None, option("Chooses the first weights and the order of the text.", "N")],
    },
}


@with_reading
@with_options("settings", _RUN, MODEL_SETTINGS, _REPORTING)
def train_lm(
    files: Files,
    output: Annotated[str, option("The folder for the model.", "DIR", "--output", "-o")],
    preset: Annotated[str, option("tiny or small for a CPU, paper for a GPU.")] = "small",
    num_threads: NumThreads = None,
    quiet: Quiet = False,
    *,
    settings: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Train a byte-level Transformer to score text with.

    Needs the lm extra. Settings that are not given come from the preset. After an interruption, the same command goes
    on from the last checkpoint.
    """
    from .. import TransformerLM, read_files

    check_writable(output, folder=True)
    source = read_files(files, **reading)
    lm = TransformerLM.fit(
        source, preset=as_typed(preset), output=output, show_progress=not quiet, num_threads=num_threads, **settings
    )

    from accelerate import PartialState

    if PartialState().is_main_process:
        facts = lm.describe()
        print(f"Documents: {facts['data']['documents']:,} ({facts['data']['bytes']:,} bytes)")
        if facts["data"]["empty_rows"]:
            print(f"Empty rows skipped: {facts['data']['empty_rows']:,}")
        print(f"Held-out bits per byte: {facts['held_out_bits_per_byte']:.3f} after {facts['steps']:,} steps")
        print(f"Model: {facts['parameters']:,} parameters in {printable(output)}")
    PartialState().destroy_process_group()


_MODEL = "The model of --lm"


@with_reading
def score(
    files: Files,
    output: Annotated[str, option("The folder for the Parquet shards.", "DIR", "--output", "-o")],
    lm: Annotated[
        str | None,
        option(
            "A model's folder or Hub name. Default: n-gram models, each fitted on text that it does not score.",
            "NAME",
            "--lm",
        ),
    ] = None,
    signal: Annotated[
        list[str] | None,
        option("surprisal (the default), entropy, space_surprisal or eos_surprisal. May repeat."),
    ] = None,
    normalizer: Annotated[str | None, option(NORMALIZER_HELP)] = None,
    subfolder: Annotated[str | None, option("Where the model is inside --lm.", under=_MODEL)] = None,
    revision: Annotated[str | None, option("The Hub branch, tag or commit of --lm.", under=_MODEL)] = None,
    context: Annotated[int | None, option("The length of a Transformer's window.", "N", under=_MODEL)] = None,
    stride: Annotated[int | None, option("How far that window moves.", "N", under=_MODEL)] = None,
    device: Annotated[
        str | None, option("Such as cpu or cuda:1. Default: the GPU if there is one.", under=_MODEL)
    ] = None,
    dtype: Annotated[
        str | None, option("A Transformer's precision: float32 (the default), bfloat16 or float16.", under=_MODEL)
    ] = None,
    batch_size: Annotated[
        int | None, option("Windows scored at once. Halved if memory runs out.", "N", under=_MODEL, min=1)
    ] = None,
    shard_bytes: Annotated[
        int | None, option("Text in a shard. Default: 64 MiB, 4 MiB for a Transformer.", "N", under=RUNNING, min=1)
    ] = None,
    ray_address: RayAddress = None,
    num_threads: NumThreads = None,
    quiet: Quiet = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Score each byte of a corpus with a language model, giving a stats dataset.

    After an interruption, the same command goes on from the last finished shard.
    """
    from .. import load_lm, score_files

    loading: dict[str, Any] = {"subfolder": subfolder, "revision": revision, "context": context, "stride": stride}
    loading |= {"device": device, "dtype": dtype, "batch_size": batch_size}
    given = [name for name, value in loading.items() if value is not None]
    if lm is None and given:
        raise ByteSpanError(f"--{given[0].replace('_', '-')} describes a model. Give --lm.")
    check_writable(output, folder=True)
    model = None if lm is None else load_lm(lm, **loading)
    summary = score_files(
        files,
        output,
        model,
        as_typed(signal or "surprisal"),
        normalizer=normalizer,
        shard_bytes=shard_bytes,
        ray_address=ray_address,
        show_progress=not quiet,
        num_threads=num_threads,
        **reading,
    )
    print(summary)
