"""The trainer's settings as options, for the commands that count and train."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from ..core.errors import ByteSpanError
from .options import Normalizer, NumThreads, option, option_group

# Each option's type and help. None of them has a default here: what is not given is left to the trainer.
_COUNTING: dict[str, tuple[Any, str]] = {
    "method": (str, "pruning (the default), or the paper's frequency, incremental or seeding."),
    "signal": (str, "The per-byte column, or what the model supplies. Default: surprisal."),
    "constraint": (str, "global, monotonic or combined. Default: global for incremental, else combined."),
    "threshold": (float, "Values below this are predictable. Default: a percentile of the signal."),
    "threshold_percentile": (float, "The percentile to take without --threshold. Default: 30."),
    "margin": (float, "How far the signal may rise within a span. Default: 0."),
    "balance_by": (str, "A column of labels, such as languages, whose groups get equal weight."),
    "pre_tokenizer": (
        str,
        "words, gpt2, cl100k, o200k, none, regex:PATTERN, or a pre-tokenizer's JSON from a tokenizer.json. "
        "Default: words for pruning, else gpt2.",
    ),
    "max_digits": (int, "Cut numbers into groups of at most this many digits."),
    "superwords": (bool, "Let a token hold several words, for the fewest tokens. It implies --no-prefix."),
    "template": (list[str], "Special tokens around a text, as in '<s> $A </s>'. Repeat it to give one for two texts."),
    "trim_offsets": (bool, "Offsets leave out a token's leading space."),
    "no_prefix": (bool, "Give each token one form, with no ## prefix. Best for a model that will be served."),
    "add_prefix_space": (bool, "Open each text with a space, unless it has one."),
    "continuing_subword_prefix": (str, "Marks tokens that continue a word. Default: ##."),
    "special_tokens": (list[str], "Repeat for each. Default: <|padding|>, <|endoftext|> and <|unk|>."),
    **{
        f"{role}_token": (str, f"The special token with the {role} role.")
        for role in ("pad", "unk", "bos", "eos", "sep", "cls", "mask")
    },
    "memory_budget": (int, "Bytes for the count table and the method's arrays. Default: 1073741824."),
    "progress_format": (str, "indicatif (bars), json or silent."),
}
_LEARNING: dict[str, tuple[Any, str]] = {
    "min_frequency": (int, "The fewest times that a token must occur. Default: 20 for incremental, else 1."),
    "max_token_length": (int, "In bytes, without the prefix."),
    "initial_alphabet": (list[str], "Characters that are guaranteed tokens of their own."),
    "seed_fraction": (float, "The share that seeding takes by frequency. Default: 0.5."),
    "boundary_weight": (float, "What pruning pays for a cut where the signal has none. Default: 1."),
}


def with_trainer_options(learning: bool) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """The trainer's arguments, as `settings`."""
    specs = _COUNTING | _LEARNING if learning else _COUNTING
    return option_group(
        "settings",
        {name: option(name, *specs[name]) for name in specs} | {"normalizer": Normalizer, "num_threads": NumThreads},
    )


def trainer_arguments(settings: dict[str, Any], quiet: bool) -> dict[str, Any]:
    arguments = dict(settings)
    if "threshold" in arguments and "threshold_percentile" in arguments:
        raise ByteSpanError("--threshold and --threshold-percentile both set the threshold. Give one of them.")
    if arguments.pop("no_prefix", False) and arguments.setdefault("continuing_subword_prefix", ""):
        raise ByteSpanError("--no-prefix and --continuing-subword-prefix both set the prefix. Give one of them.")
    arguments["initial_alphabet"] = list("".join(arguments.get("initial_alphabet", ())))
    arguments["show_progress"] = not quiet
    return arguments


LM = Annotated[
    str | None,
    typer.Option("--lm", metavar="NAME", help="A model's folder or Hub name, to score raw text. Default: n-grams."),
]
