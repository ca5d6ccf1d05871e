"""bytespan inspect, train, count and threshold, and the trainer's settings as their options."""

import re
import shlex
import time
from pathlib import Path
from typing import Annotated, Any

from ..core.errors import ByteSpanError, warn
from ..core.memory import use_one_heap
from ..core.output import check_writable, printable
from .command import say
from .options import (
    NORMALIZER_HELP,
    PARALLEL_HELP,
    RUNNING,
    Files,
    NumThreads,
    OptionalFiles,
    OptionTable,
    Quiet,
    RayAddress,
    by_label,
    open_parallel,
    option,
    with_options,
    with_reading,
)

_TRAINER: OptionTable = {
    "Kind of tokenizer": {
        "no_prefix": Annotated[
            bool | None,
            option(
                "Give each token one form, with no ## prefix. Best for a model that will generate text.",
                None,
                "--no-prefix",
            ),
        ],
        "superwords": Annotated[
            bool | None,
            option(
                "Let a token hold several words, for the fewest tokens. It implies --no-prefix.", None, "--superwords"
            ),
        ],
        "continuing_subword_prefix": Annotated[
            str | None, option("Marks tokens that continue a word. Default: ##.", "TEXT")
        ],
        "min_frequency": Annotated[
            int | None, option("The fewest times that a token must occur. Default: 20 for incremental, else 1.", "N")
        ],
        "min_documents": Annotated[
            int | None, option("The fewest documents that must use each learned token. It is for pruning.", "N")
        ],
        "forbidden": Annotated[
            list[str] | None, option("No learned token holds a match of this. May repeat.", "REGEX", "--forbid")
        ],
        "max_token_length": Annotated[int | None, option("The most bytes in a token, without the prefix.", "N")],
        "initial_alphabet": Annotated[
            list[str] | None, option("Characters that are guaranteed tokens of their own.", "TEXT")
        ],
        "required_tokens": Annotated[
            Path | None,
            option(
                "Strings that must be tokens, one on each line with any space before it, or as a JSON list. Or an "
                "earlier tokenizer, to keep all of its tokens.",
                "FILE",
            ),
        ],
    },
    "Mixture": {
        "weight_column": Annotated[
            str | None, option("A column of numbers, such as word counts: a row counts that many times.")
        ],
        "balance_by": Annotated[
            str | None, option("A column of labels, such as languages, whose groups get equal weight.")
        ],
        "group": Annotated[
            list[str] | None, option("A source as a group, in place of FILES and of a column. Repeat it.", "LABEL=PATH")
        ],
        "group_weight": Annotated[
            list[str] | None, option("A group's share. One that is not named has 1. May repeat.", "LABEL=NUMBER")
        ],
        "parity": Annotated[
            list[str] | None,
            option(
                f"Find the weights at which the same content costs each group as many tokens. {PARALLEL_HELP}", "FILES"
            ),
        ],
    },
    "Preparing text": {
        "normalizer": Annotated[str | None, option(NORMALIZER_HELP)],
        "pre_tokenizer": Annotated[
            str | None,
            option(
                "Where text is always cut: general, words, gpt2, cl100k, o200k, none, regex:PATTERN, or a "
                "pre-tokenizer's JSON from a tokenizer.json. Default: general for pruning, else gpt2."
            ),
        ],
        "max_digits": Annotated[int | None, option("Cut numbers into groups of at most this many digits.", "N")],
        "add_prefix_space": Annotated[
            bool | None, option("Open each text with a space, unless it has one.", None, "--add-prefix-space")
        ],
        "trim_offsets": Annotated[
            bool | None, option("Offsets leave out a token's leading space.", None, "--trim-offsets")
        ],
    },
    "Special tokens": {
        "special_tokens": Annotated[
            list[str] | None,
            option("One token. Repeat the option for each. Default: <|padding|>, <|endoftext|> and <|unk|>.", "TOKEN"),
        ],
        "added_tokens": Annotated[
            list[str] | None,
            option(
                "One of the last ids, not special, such as <tool_call>. May repeat.",
                "TEXT",
                "--added-token",
            ),
        ],
        "reserved_tokens": Annotated[int | None, option("Spare special tokens for the very last ids.", "N")],
        "template": Annotated[
            list[str] | None,
            option("Special tokens around a text, as in '<s> $A </s>'. Repeat it to give one for two texts.", "TEXT"),
        ],
        "pad_token": Annotated[str | None, option("The token that pads a batch.", "TOKEN")],
        "unk_token": Annotated[str | None, option("The token that stands for unknown text.", "TOKEN")],
        "bos_token": Annotated[str | None, option("The token that begins a text.", "TOKEN")],
        "eos_token": Annotated[str | None, option("The token that ends a text.", "TOKEN")],
        "sep_token": Annotated[str | None, option("The token that separates two texts.", "TOKEN")],
        "cls_token": Annotated[str | None, option("The token that an encoder classifies by.", "TOKEN")],
        "mask_token": Annotated[str | None, option("The token that hides another from an encoder.", "TOKEN")],
    },
    "Method": {
        "method": Annotated[
            str | None, option("pruning (the default), or the paper's frequency, incremental or seeding.")
        ],
        "signal": Annotated[str | None, option("The per-byte column, or what the model supplies. Default: surprisal.")],
        "constraint": Annotated[
            str | None, option("global, monotonic or combined. Default: global for incremental, else combined.")
        ],
        "threshold": Annotated[
            float | None, option("Values below this are predictable. Default: a percentile of the signal.", "X")
        ],
        "threshold_percentile": Annotated[
            float | None, option("The percentile to take without --threshold. Default: 30.", "X")
        ],
        "margin": Annotated[float | None, option("How far the signal may rise within a span. Default: 0.", "X")],
        "seed_fraction": Annotated[
            float | None, option("The share that seeding takes by frequency. Default: 0.5.", "X")
        ],
        "boundary_weight": Annotated[
            float | None, option("How much good cuts count for pruning, beside few tokens. Default: 1.", "X")
        ],
        "lexicon_weight": Annotated[
            float | None,
            option("How much a second opinion on the cuts counts beside the signal, from 0 to 1. Default: 0.6.", "X"),
        ],
        "sample_bytes": Annotated[
            int | None,
            option("How much of a raw text pruning scores. All of it is counted. Default: 6 to 20 MB.", "BYTES"),
        ],
        "score_all": Annotated[
            bool | None, option("Score all of a raw text, as the paper's methods do.", None, "--score-all")
        ],
    },
    RUNNING: {
        "memory_budget": Annotated[
            int | None, option("Memory for the count table and the method's arrays. Default: 1073741824.", "BYTES")
        ],
        "progress_format": Annotated[str | None, option("indicatif (bars), json or silent.")],
    },
}
# These have no effect on counts.
_LEARNING = (
    "min_frequency",
    "min_documents",
    "forbidden",
    "max_token_length",
    "initial_alphabet",
    "required_tokens",
    "group_weight",
    "parity",
    "seed_fraction",
    "boundary_weight",
    "lexicon_weight",
    "sample_bytes",
    "score_all",
)


_COUNTING = {
    heading: {name: each for name, each in options.items() if name not in _LEARNING}
    for heading, options in _TRAINER.items()
}
_THREADS = {RUNNING: {"num_threads": NumThreads}}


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
    if arguments.pop("no_prefix", False):
        if arguments.get("continuing_subword_prefix"):
            raise ByteSpanError("--no-prefix and --continuing-subword-prefix both set the prefix. Give one of them.")
        arguments["continuing_subword_prefix"] = ""
    for token in arguments.get("special_tokens", ()):
        _warn_of_a_list(token)
    if arguments.pop("score_all", False):
        if arguments.get("sample_bytes"):
            raise ByteSpanError("--score-all and --sample-bytes both say how much to score. Give one of them.")
        arguments["sample_bytes"] = None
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
        repeated = " ".join(f"--special-tokens {shlex.quote(part)}" for part in parts[:2])
        if len(parts) > 2:
            repeated += " ..."
        warn(f"{token!r} is taken as one special token. For several, repeat the option: {repeated}")


LM = Annotated[
    str | None,
    option("A model's folder or Hub name, to score raw text. Default: n-grams.", "NAME", "--lm"),
]


@with_reading
def inspect(files: Files, *, reading: dict[str, Any]) -> None:
    """Show what training would read from some files, and what it would leave out."""
    from .. import inspect_files

    say(inspect_files(files, **reading))


@with_options("settings", _TRAINER, _THREADS)
@with_reading
def train(
    output: Annotated[Path, option("The folder for the tokenizer.", "DIR", "--output", "-o")],
    files: OptionalFiles = None,
    vocab_size: Annotated[
        list[int] | None,
        option("Tokens in all. Default: 30000. Repeat it for several sizes, each in DIR/N.", "N"),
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
    if lm is None and ray_address is None:
        use_one_heap()
    from .. import ByteSpanTrainer

    sizes = vocab_size or [ByteSpanTrainer.vocab_size]
    sources = files_or_groups(files, settings)
    trainer = ByteSpanTrainer(sizes[0], **trainer_arguments(settings, reading, quiet))
    summary = trainer.train_to_folder(sources, output, lm, vocab_sizes=sizes, ray_address=ray_address, **reading)
    folder = output / str(sizes[-1]) if len(set(sizes)) > 1 else output
    seconds = time.perf_counter() - started
    say(f"{summary}\nDone in {seconds:.1f} s.\nLoad it with AutoTokenizer.from_pretrained({str(folder)!r}).")


@with_options("settings", _COUNTING, _THREADS)
@with_reading
def count(
    output: Annotated[Path, option("The file to write, as NAME.counts.", "FILE", "--output", "-o")],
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
    signal: Annotated[str, option("The per-byte column.")] = "surprisal",
    threshold_percentile: Annotated[float, option("The percentile of its finite, non-zero values.", "X")] = 30,
    weight_column: Annotated[str | None, option("A column of numbers: a row counts that many times.")] = None,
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
