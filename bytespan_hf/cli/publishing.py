"""bytespan tokenize, export and push."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import ByteSpanError
from ..core.output import check_writable, plural, printable
from .command import say
from .options import RUNNING, Files, NumThreads, OneTokenizer, Quiet, as_typed, option, with_reading


@with_reading
def tokenize(
    tokenizer: OneTokenizer,
    files: Files,
    output: Annotated[str, option("The folder for the shards.", "DIR", "--output", "-o")],
    eos_token: Annotated[str | None, option("The token after each document. Default: the EOS.", "TEXT")] = None,
    no_eos: Annotated[bool, option("Put no token after a document.", None, "--no-eos")] = False,
    bos_token: Annotated[str | None, option("A token before each document.", "TEXT")] = None,
    no_bos: Annotated[bool, option("Put none there, though the template does.", None, "--no-bos")] = False,
    split_special_tokens: Annotated[
        bool, option("Encode a special token's name in the text as text.", None, "--split-special-tokens")
    ] = False,
    shard_bytes: Annotated[int | None, option("Text in a shard. Default: 1 GiB.", "N", under=RUNNING, min=1)] = None,
    num_threads: NumThreads = None,
    quiet: Quiet = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Encode a corpus into shards of ids, for Megatron or for loaders that map a flat array.

    After an interruption, the same command goes on from the last finished shard.
    """
    from .. import tokenize_files

    for end, token, is_left_out in (("eos", eos_token, no_eos), ("bos", bos_token, no_bos)):
        if token is not None and is_left_out:
            raise ByteSpanError(f"--{end}-token and --no-{end} contradict each other. Give one of them.")
    summary = tokenize_files(
        tokenizer,
        files,
        output,
        eos_token=not no_eos if eos_token is None else eos_token,
        bos_token=False if no_bos else bos_token,
        split_special_tokens=split_special_tokens,
        shard_bytes=shard_bytes,
        show_progress=not quiet,
        num_threads=num_threads,
        **reading,
    )
    say(summary)


@with_reading
def export(
    tokenizer: OneTokenizer,
    to: Annotated[str, option("tokenizers-1, or gguf for llama.cpp.", "NAME", "--to")],
    output: Annotated[Path, option("A folder for tokenizers-1, a file for gguf.", "PATH", "--output", "-o")],
    text: Annotated[
        list[str] | None,
        option("Report the share of these documents whose ids agree.", "FILES", "--text"),
    ] = None,
    fast: Annotated[
        bool, option("For tokenizers 1.0 alone: keep only the cuts that change ids.", None, "--fast")
    ] = False,
    eos_token: Annotated[str | None, option("The EOS, for a tokenizer.json that has no config.", "TOKEN")] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Write a tokenizer for tokenizers 1.0 or for llama.cpp, with the same ids."""
    from .. import export, read_files

    if text:
        check_writable(output, folder=to != "gguf")
    texts = read_files(text, **reading) if text else None
    result = export(tokenizer, as_typed(to), output, texts=texts, fast=fast, eos_token=eos_token)
    say(f"Exported to {printable(str(output))}")
    if fast:
        say("Load it only with tokenizers 1.0 or later. Earlier versions take far too long over it.")
    if text:
        # Rounded down, so that 100% means all.
        percent = 10_000 * result["agreeing"] // result["documents"] / 100
        say(f"The ids agree on {result['agreeing']:,} of {plural(result['documents'], 'document')} ({percent:g}%).")
        for cause, found in result["differences"].items():
            say(f"  In {found['documents']:,}, {cause}, as in {printable(repr(found['example']))}.")


_PLACE, _COMMIT = "Place in the repository", "Commit"


def push(
    folder: Annotated[
        str, typer.Argument(metavar="FOLDER", help="A saved tokenizer, model, training run or stats dataset.")
    ],
    repo_id: Annotated[str, typer.Argument(metavar="OWNER/NAME", help="The repository. It is created if need be.")],
    private: Annotated[bool, option("Create it as private. Refuse if it is public.", None, "--private")] = False,
    token: Annotated[
        str | None, option("Your access token. Default: HF_TOKEN, or from `hf auth login`.", "TEXT")
    ] = None,
    revision: Annotated[str | None, option("The branch to commit to. Default: main.", "BRANCH", under=_COMMIT)] = None,
    commit_message: Annotated[str | None, option("The commit's subject.", "TEXT", under=_COMMIT)] = None,
    create_pr: Annotated[bool, option("Open a pull request.", None, "--create-pr", under=_COMMIT)] = False,
    subfolder: Annotated[str | None, option("Where a tokenizer or model goes.", "PATH", under=_PLACE)] = None,
    config_name: Annotated[str | None, option("The config that a dataset becomes.", under=_PLACE)] = None,
    split: Annotated[str | None, option("The split that it becomes. Default: train.", under=_PLACE)] = None,
    evaluation: Annotated[Path | None, option("Results for the card: JSON from `bytespan evaluate`.", "FILE")] = None,
    dry_run: Annotated[bool, option("List what would be sent, and send nothing.", None, "--dry-run")] = False,
    quiet: Quiet = False,
) -> None:
    """Send a tokenizer, a model, its checkpoints or a stats dataset to the Hugging Face Hub, with a card."""
    from .. import push_to_hub

    if quiet:
        from huggingface_hub.utils import disable_progress_bars

        disable_progress_bars()
    report = push_to_hub(
        folder,
        repo_id,
        private=private or None,
        token=token,
        revision=revision,
        commit_message=commit_message,
        create_pr=create_pr,
        subfolder=subfolder,
        config_name=config_name,
        split=split,
        evaluation=None if evaluation is None else _read_evaluation(evaluation, folder),
        dry_run=dry_run,
    )
    if not dry_run:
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
