"""bytespan train-lm"""

from typing import Annotated, Any

import typer

from ..core.output import printable
from . import options
from .options import option

# The settings that `compare-lm` has too. Flags are typer's own, so that a yes or no has both.
MODEL_SETTINGS = {
    "num_layers": option("Model", int, "Transformer layers."),
    "num_heads": option("Model", int, "Attention heads."),
    "hidden_size": option("Model", int, "Width of the model."),
    "intermediate_size": option("Model", int, "Width of the feed-forward layers."),
    "tie_embeddings": option("Model", bool, "Share the input and output embeddings."),
    "batch_size": option("Training", int, "Windows in a step, over all processes."),
    "micro_batch_size": option("Training", int, "Windows in memory at once. Lower it if memory runs out."),
    "learning_rate": option("Optimizer", float, "The rate between warm-up and decay."),
    "beta1": option("Optimizer", float, "AdamW's first beta."),
    "beta2": option("Optimizer", float, "AdamW's second beta."),
    "epsilon": option("Optimizer", float, "AdamW's epsilon."),
    "weight_decay": option("Optimizer", float, "AdamW's weight decay."),
    "max_grad_norm": option("Optimizer", float, "Where gradients are clipped."),
    "warmup_fraction": option("Optimizer", float, "The share of steps in which the rate rises."),
    "decay_fraction": option("Optimizer", float, "The share of steps in which the rate falls."),
}
_SETTINGS = {
    "max_steps": option("Training", int, "Steps to train for."),
    "context": option("Model", int, "Bytes in a window."),
    "stride": option("Model", int, "How far the window moves when this model scores text."),
    **MODEL_SETTINGS,
    "checkpoint_steps": option("Training", int, "Steps between checkpoints."),
    "eval_steps": option("Training", int, "Steps between reports of held-out bits per byte."),
    "eval_bytes": option("Training", int, "Text to hold out, up to 5% of the corpus."),
    "seed": option("Training", int, "Chooses the first weights and the order of the text."),
}


@options.with_reading
@options.option_group("settings", _SETTINGS)
def train_lm(
    files: options.Files,
    output: Annotated[str, typer.Option("--output", "-o", metavar="DIR", help="The folder for the model.")],
    preset: Annotated[str, typer.Option(metavar="NAME", help="tiny or small for a CPU, paper for a GPU.")] = "small",
    num_threads: options.NumThreads = None,
    quiet: options.Quiet = False,
    *,
    settings: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Train a byte-level Transformer to score text with.

    Needs the lm extra. Settings that are not given come from the preset. After an interruption, the same command goes
    on from the last checkpoint.
    """
    from .. import TransformerLM, read_files

    source = read_files(files, **reading)
    lm = TransformerLM.fit(
        source, preset=preset, output=output, show_progress=not quiet, num_threads=num_threads, **settings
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
