"""`bytespan push`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from ..core.errors import ByteSpanError
from .options import Quiet, under

_PLACE, _COMMIT = "Place in the repository", "Commit"


def push(
    folder: Annotated[
        str, typer.Argument(metavar="FOLDER", help="A saved tokenizer, model, training run or stats dataset.")
    ],
    repo_id: Annotated[str, typer.Argument(metavar="OWNER/NAME", help="The repository. It is created if need be.")],
    private: Annotated[bool, Option("--private", help="Create it as private. Refuse if it is public.")] = False,
    token: Annotated[
        str | None, Option(metavar="TEXT", help="Your access token. Default: HF_TOKEN, or from `hf auth login`.")
    ] = None,
    revision: Annotated[str | None, under(_COMMIT, "The branch to commit to. Default: main.", "BRANCH")] = None,
    commit_message: Annotated[str | None, under(_COMMIT, "The commit's subject.", "TEXT")] = None,
    create_pr: Annotated[bool, under(_COMMIT, "Open a pull request.", None, "--create-pr")] = False,
    subfolder: Annotated[str | None, under(_PLACE, "Where a tokenizer or model goes.", "PATH")] = None,
    config_name: Annotated[str | None, under(_PLACE, "The config that a dataset becomes.")] = None,
    split: Annotated[str | None, under(_PLACE, "The split that it becomes. Default: train.")] = None,
    evaluation: Annotated[
        Path | None, Option(metavar="FILE", help="Results for the card: JSON from `bytespan evaluate`.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="List what would be sent, and send nothing.")] = False,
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
