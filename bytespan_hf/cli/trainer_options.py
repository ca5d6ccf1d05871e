"""The trainer's settings as options, for the commands that count and train."""

import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import ByteSpanError, warn
from .options import NORMALIZER_HELP, PARALLEL_HELP, RUNNING, NumThreads, by_label, grouped, open_parallel, option_group

MIXTURE = "Mixture"

# Under each heading of the help: an option's type, its help and, if it is not the usual one, its metavar.
# None of them has a default here: what is not given is left to the trainer.
_OPTIONS: dict[str, dict[str, tuple[Any, ...]]] = {
    "Kind of tokenizer": {
        "no_prefix": (bool, "Give each token one form, with no ## prefix. Best for a model that will be served."),
        "superwords": (bool, "Let a token hold several words, for the fewest tokens. It implies --no-prefix."),
        "continuing_subword_prefix": (str, "Marks tokens that continue a word. Default: ##.", "TEXT"),
        "min_frequency": (int, "The fewest times that a token must occur. Default: 20 for incremental, else 1."),
        "max_token_length": (int, "The most bytes in a token, without the prefix."),
        "initial_alphabet": (list[str], "Characters that are guaranteed tokens of their own.", "TEXT"),
        "required_tokens": (
            Path,
            "Strings that must be tokens, one on each line with any space before it, or as a JSON list. "
            "Or an earlier tokenizer, to keep all of its tokens.",
            "FILE",
        ),
    },
    MIXTURE: {
        "weight_column": (str, "A column of numbers, such as word counts: a row counts that many times."),
        "balance_by": (str, "A column of labels, such as languages, whose groups get equal weight."),
        "group": (list[str], "A source as a group, in place of FILES and of a column. Repeat it.", "LABEL=PATH"),
        "group_weight": (list[str], "A group's share. One that is not named has 1. May repeat.", "LABEL=NUMBER"),
        "parity": (
            list[str],
            f"Find the weights at which the same content costs each group as many tokens. {PARALLEL_HELP}",
            "FILES",
        ),
    },
    "Preparing text": {
        "normalizer": (str, NORMALIZER_HELP),
        "pre_tokenizer": (
            str,
            "Where text is always cut: general, words, gpt2, cl100k, o200k, none, regex:PATTERN, or a "
            "pre-tokenizer's JSON from a tokenizer.json. Default: general for pruning, else gpt2.",
        ),
        "max_digits": (int, "Cut numbers into groups of at most this many digits."),
        "add_prefix_space": (bool, "Open each text with a space, unless it has one."),
        "trim_offsets": (bool, "Offsets leave out a token's leading space."),
    },
    "Special tokens": {
        "special_tokens": (
            list[str],
            "One token. Repeat the option for each. Default: <|padding|>, <|endoftext|> and <|unk|>.",
            "TOKEN",
        ),
        "template": (
            list[str],
            "Special tokens around a text, as in '<s> $A </s>'. Repeat it to give one for two texts.",
            "TEXT",
        ),
        **{
            f"{role}_token": (str, f"The token that {use}.", "TOKEN")
            for role, use in {
                "pad": "pads a batch",
                "unk": "stands for unknown text",
                "bos": "begins a text",
                "eos": "ends a text",
                "sep": "separates two texts",
                "cls": "an encoder classifies by",
                "mask": "hides another from an encoder",
            }.items()
        },
    },
    "Method": {
        "method": (str, "pruning (the default), or the paper's frequency, incremental or seeding."),
        "signal": (str, "The per-byte column, or what the model supplies. Default: surprisal."),
        "constraint": (str, "global, monotonic or combined. Default: global for incremental, else combined."),
        "threshold": (float, "Values below this are predictable. Default: a percentile of the signal."),
        "threshold_percentile": (float, "The percentile to take without --threshold. Default: 30."),
        "margin": (float, "How far the signal may rise within a span. Default: 0."),
        "seed_fraction": (float, "The share that seeding takes by frequency. Default: 0.5."),
        "boundary_weight": (float, "What pruning pays for a cut where the signal has none. Default: 1."),
        "sample_bytes": (
            int,
            "How much of a raw text pruning scores. All of it is counted. Default: 6 to 20 MB.",
            "BYTES",
        ),
        "score_all": (bool, "Score all of a raw text, as the paper's methods do."),
    },
    RUNNING: {
        "memory_budget": (int, "Memory for the count table and the method's arrays. Default: 1073741824.", "BYTES"),
        "progress_format": (str, "indicatif (bars), json or silent."),
    },
}
# These have no effect on counts.
_LEARNING = (
    "min_frequency",
    "max_token_length",
    "initial_alphabet",
    "required_tokens",
    "group_weight",
    "parity",
    "seed_fraction",
    "boundary_weight",
    "sample_bytes",
    "score_all",
)


def with_trainer_options(learning: bool) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """The trainer's arguments, as `settings`."""
    annotations = {name: each for group, specs in _OPTIONS.items() for name, each in grouped(group, specs).items()}
    wanted = {name: each for name, each in annotations.items() if learning or name not in _LEARNING}
    return option_group("settings", wanted | {"num_threads": NumThreads})


def files_or_groups(files: list[str] | None, settings: dict[str, Any]) -> list[str] | dict[str, list[str]]:
    if bool(files) == ("group" in settings):
        raise ByteSpanError("Give the text once: as FILES, or with --group LABEL=PATH for each source.")
    return files or by_label("--group", settings["group"], "PATH")


def trainer_arguments(settings: dict[str, Any], reading: dict[str, Any], quiet: bool) -> dict[str, Any]:
    arguments = {name: value for name, value in settings.items() if name != "group"}
    if "group_weight" in arguments:
        arguments["group_weights"] = _group_weights(arguments.pop("group_weight"))
    if "parity" in arguments:
        arguments["parity_texts"] = open_parallel(arguments.pop("parity"), reading)
    if "threshold" in arguments and "threshold_percentile" in arguments:
        raise ByteSpanError("--threshold and --threshold-percentile both set the threshold. Give one of them.")
    if arguments.pop("no_prefix", False) and arguments.setdefault("continuing_subword_prefix", ""):
        raise ByteSpanError("--no-prefix and --continuing-subword-prefix both set the prefix. Give one of them.")
    for token in arguments.get("special_tokens", ()):
        _warn_of_a_list(token)
    if arguments.pop("score_all", False) and arguments.setdefault("sample_bytes", None):
        raise ByteSpanError("--score-all and --sample-bytes both say how much to score. Give one of them.")
    arguments["initial_alphabet"] = list("".join(arguments.get("initial_alphabet", ())))
    arguments["show_progress"] = not quiet
    return arguments


def _group_weights(pairs: list[str]) -> dict[str, float]:
    weights = {}
    for label, numbers in by_label("--group-weight", pairs, "NUMBER").items():
        try:
            (weights[label],) = map(float, numbers)
        except ValueError:
            raise ByteSpanError(f"--group-weight needs one number for {label!r}, as in {label}=0.5.") from None
    return weights


def _warn_of_a_list(token: str) -> None:
    """It is no error, since a token may hold a comma."""
    parts = [part.strip() for part in token.split(",") if part.strip()]
    if len(parts) > 1 and all(re.search(r"\w", part) for part in parts):
        repeated = " ".join(f"--special-tokens {shlex.quote(part)}" for part in parts[:2]) + " ..." * (len(parts) > 2)
        warn(f"{token!r} is taken as one special token. For several, repeat the option: {repeated}")


LM = Annotated[
    str | None,
    typer.Option("--lm", metavar="NAME", help="A model's folder or Hub name, to score raw text. Default: n-grams."),
]
