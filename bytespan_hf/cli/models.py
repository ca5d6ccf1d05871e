"""bytespan train-lm and score."""

from typing import Any

from ..core.errors import ByteSpanError
from ..core.output import check_writable, printable
from .command import REQUIRED, RUNNING, Option, command, under
from .options import FILES, NORMALIZER, QUIET, RAY, READER, THREADS

# The settings that `compare-lm` has too.
MODEL_SETTINGS = [
    *under(
        "Model",
        Option("--num-layers N", int, "Transformer layers."),
        Option("--num-heads N", int, "Attention heads."),
        Option("--hidden-size N", int, "Width of the model."),
        Option("--intermediate-size N", int, "Width of the feed-forward layers."),
        Option("--tie-embeddings/--no-tie-embeddings", bool, "Share the input and output embeddings."),
    ),
    Option("--batch-size N", int, "Windows in a step, over all processes.", heading="Training"),
    Option("--micro-batch-size N", int, "Windows in memory at once. Lower it if memory runs out.", heading="Training"),
    *under(
        "Optimizer",
        Option("--learning-rate X", float, "The rate between warm-up and decay."),
        Option("--beta1 X", float, "AdamW's first beta."),
        Option("--beta2 X", float, "AdamW's second beta."),
        Option("--epsilon X", float, "AdamW's epsilon."),
        Option("--weight-decay X", float, "AdamW's weight decay."),
        Option("--max-grad-norm X", float, "Where gradients are clipped."),
        Option("--warmup-fraction X", float, "The share of steps in which the rate rises."),
        Option("--decay-fraction X", float, "The share of steps in which the rate falls."),
    ),
]


@command(
    FILES,
    Option("--output -o DIR", str, "The folder for the model.", REQUIRED),
    Option("--preset NAME", str, "tiny or small for a CPU, paper for a GPU.", "small"),
    Option("--max-steps N", int, "Steps to train for.", heading="Training"),
    Option("--context N", int, "Bytes in a window.", heading="Model"),
    Option("--stride N", int, "How far the window moves when this model scores text.", heading="Model"),
    MODEL_SETTINGS,
    Option("--checkpoint-steps N", int, "Steps between checkpoints.", heading="Training"),
    Option("--eval-steps N", int, "Steps between reports of held-out bits per byte.", heading="Training"),
    Option("--eval-bytes N", int, "Text to hold out, up to 5% of the corpus.", heading="Training"),
    Option("--seed N", int, "Chooses the first weights and the order of the text.", heading="Training"),
    [THREADS, QUIET, *READER],
)
def train_lm(files: list[str], output: str, quiet: bool, reading: dict[str, Any], **settings: Any) -> None:
    """Train a byte-level Transformer to score text with.

    Needs the lm extra. Settings that are not given come from the preset. After an interruption, the same command goes
    on from the last checkpoint.
    """
    from .. import TransformerLM, read_files

    check_writable(output, folder=True)
    lm = TransformerLM.fit(read_files(files, **reading), output=output, show_progress=not quiet, **settings)

    from accelerate import PartialState

    if PartialState().is_main_process:
        facts = lm.describe()
        print(f"Documents: {facts['data']['documents']:,} ({facts['data']['bytes']:,} bytes)")
        if facts["data"]["empty_rows"]:
            print(f"Empty rows skipped: {facts['data']['empty_rows']:,}")
        print(f"Held-out bits per byte: {facts['held_out_bits_per_byte']:.3f} after {facts['steps']:,} steps")
        print(f"Model: {facts['parameters']:,} parameters in {printable(output)}")
    PartialState().destroy_process_group()


@command(
    FILES,
    Option("--output -o DIR", str, "The folder for the Parquet shards.", REQUIRED),
    Option(
        "--lm NAME",
        str,
        "A model's folder or Hub name. Default: n-gram models, each fitted on text that it does not score.",
    ),
    Option(
        "--signal NAME",
        list[str],
        "surprisal (the default), entropy, space_surprisal or eos_surprisal. May repeat.",
        name="signals",
    ),
    NORMALIZER,
    under(
        "The model of --lm",
        Option("--subfolder NAME", str, "Where the model is inside --lm."),
        Option("--revision NAME", str, "The Hub branch, tag or commit of --lm."),
        Option("--context N", int, "The length of a Transformer's window."),
        Option("--stride N", int, "How far that window moves."),
        Option("--device NAME", str, "Such as cpu or cuda:1. Default: the GPU if there is one."),
        Option("--dtype NAME", str, "A Transformer's precision: float32 (the default), bfloat16 or float16."),
        Option("--batch-size N", int, "Windows scored at once. Halved if memory runs out.", min=1),
        into="loading",
    ),
    Option(
        "--shard-bytes N", int, "Text in a shard. Default: 64 MiB, 4 MiB for a Transformer.", min=1, heading=RUNNING
    ),
    [RAY, THREADS, QUIET, *READER],
)
def score(
    output: str, lm: str | None, quiet: bool, loading: dict[str, Any], reading: dict[str, Any], **options: Any
) -> None:
    """Score each byte of a corpus with a language model, giving a stats dataset.

    After an interruption, the same command goes on from the last finished shard.
    """
    from .. import load_lm, score_files

    if lm is None and loading:
        raise ByteSpanError(f"--{next(iter(loading)).replace('_', '-')} describes a model. Give --lm.")
    check_writable(output, folder=True)
    model = None if lm is None else load_lm(lm, **loading)
    print(score_files(output=output, lm=model, show_progress=not quiet, **options, **reading))
