"""bytespan train-lm"""

from typing import Annotated, Any

import typer

from . import options

_NOT_SETTINGS = ("files", "output", "preset", "num_threads", "quiet", "reading")


def _setting(help: str) -> Any:
    return typer.Option(help=help, show_default=False)


@options.with_reading
def train_lm(
    files: options.Files,
    output: Annotated[str, typer.Option("--output", "-o", metavar="DIR", help="The folder for the model.")],
    preset: Annotated[str, typer.Option(metavar="NAME", help="tiny or small for a CPU, paper for a GPU.")] = "small",
    max_steps: Annotated[int | None, _setting("Steps to train for.")] = None,
    num_layers: Annotated[int | None, _setting("Transformer layers.")] = None,
    num_heads: Annotated[int | None, _setting("Attention heads.")] = None,
    hidden_size: Annotated[int | None, _setting("Width of the model.")] = None,
    intermediate_size: Annotated[int | None, _setting("Width of the feed-forward layers.")] = None,
    tie_embeddings: Annotated[bool | None, _setting("Share the input and output embeddings.")] = None,
    context: Annotated[int | None, _setting("Bytes in a window.")] = None,
    stride: Annotated[int | None, _setting("How far the window moves when this model scores text.")] = None,
    batch_size: Annotated[int | None, _setting("Windows in a step, over all processes.")] = None,
    micro_batch_size: Annotated[int | None, _setting("Windows in memory at once. Lower it if memory runs out.")] = None,
    learning_rate: Annotated[float | None, _setting("The rate between warm-up and decay.")] = None,
    beta1: Annotated[float | None, _setting("AdamW's first beta.")] = None,
    beta2: Annotated[float | None, _setting("AdamW's second beta.")] = None,
    epsilon: Annotated[float | None, _setting("AdamW's epsilon.")] = None,
    weight_decay: Annotated[float | None, _setting("AdamW's weight decay.")] = None,
    max_grad_norm: Annotated[float | None, _setting("Where gradients are clipped.")] = None,
    warmup_fraction: Annotated[float | None, _setting("The share of steps in which the rate rises.")] = None,
    decay_fraction: Annotated[float | None, _setting("The share of steps in which the rate falls.")] = None,
    checkpoint_steps: Annotated[int | None, _setting("Steps between checkpoints.")] = None,
    eval_steps: Annotated[int | None, _setting("Steps between reports of held-out bits per byte.")] = None,
    eval_bytes: Annotated[int | None, _setting("Text to hold out, up to 5% of the corpus.")] = None,
    seed: Annotated[int | None, _setting("Chooses the first weights and the order of the text.")] = None,
    num_threads: options.NumThreads = None,
    quiet: options.Quiet = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Train a byte-level Transformer. Needs the lm extra.

    Settings that are not given come from the preset. After an interruption, the same command goes on from the last
    checkpoint.
    """
    settings = {name: value for name, value in locals().items() if name not in _NOT_SETTINGS}
    from .. import TransformerLM, read_files
    from ..core.output import printable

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
