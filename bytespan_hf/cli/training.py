"""bytespan inspect, train, count and threshold, and the trainer's settings as their options."""

import re
import shlex
import time
from pathlib import Path
from typing import Any

from ..core.errors import ByteSpanError, warn
from ..core.memory import use_one_heap
from ..core.output import check_writable, printable
from .command import REQUIRED, RUNNING, Option, command, say, under
from .options import FILES, NORMALIZER, PARALLEL_HELP, QUIET, RAY, READER, THREADS, by_label, open_parallel

_KIND, _MIXTURE, _METHOD = "Kind of tokenizer", "Mixture", "Method"
# The settings that `count` takes too.
_COUNTING = [
    *under(
        _KIND,
        Option(
            "--no-prefix",
            bool,
            "Give each token one form, with no ## prefix. Best for a model that will generate text.",
        ),
        Option("--superwords", bool, "Let a token hold several words, for the fewest tokens. It implies --no-prefix."),
        Option("--forbid REGEX", list[str], "Nothing is learned from text that matches. May repeat.", name="forbidden"),
        Option("--continuing-subword-prefix TEXT", str, "Marks tokens that continue a word. Default: ##."),
    ),
    *under(
        _MIXTURE,
        Option("--weight-column NAME", str, "A column of numbers, such as word counts: a row counts that many times."),
        Option("--balance-by NAME", str, "A column of labels, such as languages, whose groups get equal weight."),
        Option("--group LABEL=PATH", list[str], "A source as a group, in place of FILES and of a column. Repeat it."),
    ),
    *under(
        "Preparing text",
        NORMALIZER,
        Option(
            "--pre-tokenizer NAME",
            str,
            "Where text is always cut: general, words, gpt2, cl100k, o200k, none, regex:PATTERN, or a pre-tokenizer's "
            "JSON from a tokenizer.json. Default: general for pruning, else gpt2.",
        ),
        Option("--max-digits N", int, "Cut numbers into groups of at most this many digits."),
        Option("--add-prefix-space", bool, "Open each text with a space, unless it has one."),
        Option("--trim-offsets", bool, "Offsets leave out a token's leading space."),
    ),
    *under(
        "Special tokens",
        Option(
            "--special-tokens TOKEN",
            list[str],
            "One token. Repeat the option for each. Default: <|padding|>, <|endoftext|> and <|unk|>.",
        ),
        Option(
            "--added-token TEXT",
            list[str],
            "One of the last ids, not special, such as <tool_call>. May repeat.",
            name="added_tokens",
        ),
        Option("--reserved-tokens N", int, "Spare special tokens for the very last ids."),
        Option(
            "--template TEXT",
            list[str],
            "Special tokens around a text, as in '<s> $A </s>'. Repeat it to give one for two texts.",
        ),
        Option(
            "--chat-template NAME",
            str,
            "chatml, which adds <|im_start|> and <|im_end|> and makes the latter the EOS. Or Jinja text, or its file.",
        ),
        Option("--pad-token TOKEN", str, "The token that pads a batch."),
        Option("--unk-token TOKEN", str, "The token that stands for unknown text."),
        Option("--bos-token TOKEN", str, "The token that begins a text."),
        Option("--eos-token TOKEN", str, "The token that ends a text."),
        Option("--sep-token TOKEN", str, "The token that separates two texts."),
        Option("--cls-token TOKEN", str, "The token that an encoder classifies by."),
        Option("--mask-token TOKEN", str, "The token that hides another from an encoder."),
    ),
    *under(
        _METHOD,
        Option("--method NAME", str, "pruning (the default), or the paper's frequency, incremental or seeding."),
        Option("--signal NAME", str, "The per-byte column, or what the model supplies. Default: surprisal."),
        Option(
            "--constraint NAME", str, "global, monotonic or combined. Default: global for incremental, else combined."
        ),
        Option("--threshold X", float, "Values below this are predictable. Default: a percentile of the signal."),
        Option("--threshold-percentile X", float, "The percentile to take without --threshold. Default: 30."),
        Option("--margin X", float, "How far the signal may rise within a span. Default: 0."),
    ),
    *under(
        RUNNING,
        Option(
            "--memory-budget BYTES", int, "Memory for the count table and the method's arrays. Default: 1073741824."
        ),
        Option("--progress-format NAME", str, "indicatif (bars), json or silent."),
        THREADS,
    ),
]
# These have no effect on counts.
_LEARNING = [
    *under(
        _KIND,
        Option(
            "--min-frequency N", int, "The fewest times that a token must occur. Default: 20 for incremental, else 1."
        ),
        Option(
            "--min-documents N",
            int,
            "By default, pruning learns no string that only one document holds. 1 turns that off. From 2 up, so many "
            "documents must use each learned token.",
        ),
        Option("--max-token-length N", int, "The most bytes in a token, without the prefix."),
        Option("--initial-alphabet TEXT", list[str], "Characters that are guaranteed tokens of their own."),
        Option(
            "--required-tokens FILE",
            Path,
            "Strings that must be tokens, one on each line with any space before it, or as a JSON list. Or an earlier "
            "tokenizer, to keep all of its tokens.",
        ),
    ),
    *under(
        _MIXTURE,
        Option("--group-weight LABEL=NUMBER", list[str], "A group's share. One that is not named has 1. May repeat."),
        Option(
            "--parity FILES",
            list[str],
            f"Find the weights at which the same content costs each group as many tokens. {PARALLEL_HELP}",
        ),
    ),
    *under(
        _METHOD,
        Option("--seed-fraction X", float, "The share that seeding takes by frequency. Default: 0.5."),
        Option("--boundary-weight X", float, "How much good cuts count for pruning, beside few tokens. Default: 1."),
        Option(
            "--lexicon-weight X",
            float,
            "How much a second opinion on the cuts counts beside the signal, from 0 to 1. Default: 0.6.",
        ),
        Option(
            "--sample-bytes BYTES",
            int,
            "How much of a raw text pruning scores. All of it is counted. Default: 6 to 20 MB.",
        ),
        Option("--score-all", bool, "Score all of a raw text, as the paper's methods do."),
    ),
]
# --group may stand in their place.
_FILES = FILES._replace(default=None)
_LM = Option("--lm NAME", str, "A model's folder or Hub name, to score raw text. Default: n-grams.")


@command(FILES, READER)
def inspect(files: list[str], reading: dict[str, Any]) -> None:
    """Show what training would read from some files, and what it would leave out."""
    from .. import inspect_files

    say(inspect_files(files, **reading))


@command(
    _FILES,
    Option("--output -o DIR", Path, "The folder for the tokenizer.", REQUIRED),
    Option("--vocab-size N", list[int], "Tokens in all. Default: 30000. Repeat it for several sizes, each in DIR/N."),
    [_LM, RAY, QUIET, *_COUNTING, *_LEARNING, *READER],
)
def train(output: Path, lm: str | None, ray_address: str | None, reading: dict[str, Any], **settings: Any) -> None:
    """Train a tokenizer on raw text, on a stats dataset, or on files from `bytespan count`."""
    started = time.perf_counter()
    if lm is None and ray_address is None:
        use_one_heap()
    from .. import ByteSpanTrainer

    sizes = settings.pop("vocab_size", [ByteSpanTrainer.vocab_size])
    sources = _take_sources(settings)
    trainer = ByteSpanTrainer(sizes[0], **_trainer_arguments(settings, reading))
    summary = trainer.train_to_folder(sources, output, lm, vocab_sizes=sizes, ray_address=ray_address, **reading)
    folder = output / str(sizes[-1]) if len(set(sizes)) > 1 else output
    seconds = time.perf_counter() - started
    say(f"{summary}\nDone in {seconds:.1f} s.\nLoad it with AutoTokenizer.from_pretrained({str(folder)!r}).")


@command(
    _FILES,
    Option("--output -o FILE", Path, "The file to write, as NAME.counts.", REQUIRED),
    [_LM, QUIET, *_COUNTING, *READER],
)
def count(output: Path, lm: str | None, reading: dict[str, Any], **settings: Any) -> None:
    """Count one shard's spans, for `bytespan train` to add up.

    Give all shards one --threshold, from `bytespan threshold`.
    """
    from .. import ByteSpanTrainer

    sources = _take_sources(settings)
    trainer = ByteSpanTrainer(**_trainer_arguments(settings, reading))
    for name in ("template", "trim_offsets"):
        if name in settings:
            warn(f"--{name.replace('_', '-')} has no effect on counts. Give it to `bytespan train`.")
    check_writable(output, folder=False)
    counts = trainer.count_files(sources, lm, **reading)
    counts.save(output)
    say(f"{counts.summary()}\nSaved the counts to {printable(str(output))}")


@command(
    FILES,
    Option("--signal NAME", str, "The per-byte column.", "surprisal"),
    Option("--threshold-percentile X", float, "The percentile of its finite, non-zero values.", 30),
    Option("--weight-column NAME", str, "A column of numbers: a row counts that many times."),
    [THREADS, QUIET, *READER],
)
def threshold(files: list[str], quiet: bool, reading: dict[str, Any], **settings: Any) -> None:
    """Print a stats dataset's threshold, and nothing else, for `bytespan count --threshold`."""
    from .. import ByteSpanTrainer, read_files

    trainer = ByteSpanTrainer(show_progress=not quiet, **settings)
    # Nine digits name a float32 exactly.
    print(f"{trainer.find_threshold(read_files(files, **reading)):.9g}")


def _take_sources(settings: dict[str, Any]) -> list[str] | dict[str, list[str]]:
    if ("files" in settings) == ("group" in settings):
        raise ByteSpanError("Give the text once: as FILES, or with --group LABEL=PATH for each source.")
    return settings.pop("files", None) or by_label("--group", settings.pop("group"), "PATH")


def _trainer_arguments(settings: dict[str, Any], reading: dict[str, Any]) -> dict[str, Any]:
    """An option that is not named here goes to the trainer as it is."""
    arguments = dict(settings)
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
    arguments["show_progress"] = not arguments.pop("quiet", False)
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
