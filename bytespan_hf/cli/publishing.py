"""bytespan tokenize, export and push."""

import json
from pathlib import Path
from typing import Any

from ..core.errors import ByteSpanError
from ..core.memory import use_one_heap
from ..core.output import check_writable, plural, printable
from .command import REQUIRED, RUNNING, Option, command, say, under
from .options import FILES, QUIET, READER, THREADS, TOKENIZER


@command(
    TOKENIZER,
    FILES,
    Option("--output -o DIR", str, "The folder for the shards.", REQUIRED),
    Option("--eos-token TEXT", str, "The token after each document. Default: the EOS."),
    Option("--no-eos", bool, "Put no token after a document."),
    Option("--bos-token TEXT", str, "The token before each document. Default: the template's, if it has one."),
    Option("--no-bos", bool, "Put no token before a document."),
    Option(
        "--split-special-tokens/--no-split-special-tokens",
        bool,
        "Whether a special token's name in the text is text, as by default, or that token.",
    ),
    Option("--validation SHARE", float, "Hold out this share of the documents, such as 0.01."),
    Option("--shuffle SEED", int, "Shuffle the documents over all shards.", min=0),
    Option("--shard-bytes N", int, "Text in a shard. Default: 1 GiB.", min=1, heading=RUNNING),
    [THREADS, QUIET, *READER],
)
def tokenize(quiet: bool, reading: dict[str, Any], **options: Any) -> None:
    """Encode a corpus into shards of ids, for Megatron or for loaders that map a flat array.

    Chats go through the chat template, and get a mask. After an interruption, the same command goes on from
    the last finished shard.
    """
    from .. import tokenize_files

    for end in ("eos", "bos"):
        if options.pop(f"no_{end}", False):
            if f"{end}_token" in options:
                raise ByteSpanError(f"--{end}-token and --no-{end} contradict each other. Give one of them.")
            options[f"{end}_token"] = False
    use_one_heap()
    say(tokenize_files(show_progress=not quiet, **options, **reading))


@command(
    TOKENIZER,
    Option("--to NAME", str, "tokenizers-1, or gguf for llama.cpp.", REQUIRED),
    Option("--output -o PATH", Path, "A folder for tokenizers-1, a file for gguf.", REQUIRED),
    Option("--text FILES", list[str], "Report the share of these documents whose ids agree."),
    Option("--fast", bool, "For tokenizers 1.0 alone: keep only the cuts that change ids."),
    Option("--eos-token TOKEN", str, "The EOS, for a tokenizer.json that has no config."),
    READER,
)
def export(output: Path, text: list[str] | None, reading: dict[str, Any], **options: Any) -> None:
    """Write a tokenizer for tokenizers 1.0 or for llama.cpp, with the same ids."""
    from .. import export, read_files

    if text:
        check_writable(output, folder=options["to"] != "gguf")
    result = export(output=output, texts=read_files(text, **reading) if text else None, **options)
    say(f"Exported to {printable(str(output))}")
    if options.get("fast"):
        say("Load it only with tokenizers 1.0 or later. Earlier versions take far too long over it.")
    if text:
        # Rounded down, so that 100% means all.
        percent = 10_000 * result["agreeing"] // result["documents"] / 100
        say(f"The ids agree on {result['agreeing']:,} of {plural(result['documents'], 'document')} ({percent:g}%).")
        for cause, found in result["differences"].items():
            say(f"  In {found['documents']:,}, {cause}, as in {printable(repr(found['example']))}.")


@command(
    Option("FOLDER", str, "A saved tokenizer, model, training run or stats dataset.", REQUIRED),
    Option("OWNER/NAME", str, "The repository. It is created if need be.", REQUIRED, name="repo_id"),
    Option("--private", bool, "Create it as private. Refuse if it is public."),
    Option("--token TEXT", str, "Your access token. Default: HF_TOKEN, or from `hf auth login`."),
    Option("--revision BRANCH", str, "The branch to commit to. Default: main.", heading="Commit"),
    Option("--commit-message TEXT", str, "The commit's subject.", heading="Commit"),
    Option("--create-pr", bool, "Open a pull request.", heading="Commit"),
    under(
        "Place in the repository",
        Option("--subfolder PATH", str, "Where a tokenizer or model goes."),
        Option("--config-name NAME", str, "The config that a dataset becomes."),
        Option("--split NAME", str, "The split that it becomes. Default: train."),
    ),
    Option("--evaluation FILE", Path, "Results for the card: JSON from `bytespan evaluate`."),
    Option("--dry-run", bool, "List what would be sent, and send nothing."),
    QUIET,
)
def push(folder: str, evaluation: Path | None, quiet: bool, **options: Any) -> None:
    """Send a tokenizer, a model, its checkpoints or a stats dataset to the Hugging Face Hub, with a card."""
    from .. import push_to_hub

    if quiet:
        from huggingface_hub.utils import disable_progress_bars

        disable_progress_bars()
    report = push_to_hub(folder, evaluation=_read_evaluation(evaluation, folder) if evaluation else None, **options)
    if not options.get("dry_run"):
        print(report)


def _read_evaluation(path: Path, folder: str) -> dict[str, Any]:
    """One tokenizer's results, from a file that may compare several."""
    try:
        results = json.loads(path.read_bytes())["tokenizers"]
        own = [measures for name, measures in results.items() if _tokenizer_folder(name) == _tokenizer_folder(folder)]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        problem = error if isinstance(error, ValueError) else 'it has no "tokenizers" by name'
        raise ByteSpanError(
            f"{path} is not a JSON report ({problem}). Write one with `bytespan evaluate --output FILE.json`."
        ) from error
    if not own:
        raise ByteSpanError(f"{path} has results for {list(results)}, not for {folder!r}. Evaluate that folder.")
    return own[0]


def _tokenizer_folder(name: str) -> Path:
    return Path(name.removesuffix("tokenizer.json")).expanduser().resolve()
