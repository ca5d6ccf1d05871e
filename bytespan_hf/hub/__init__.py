"""Saving tokenizers, and sending tokenizers, models and stats datasets to the Hugging Face Hub."""

import os
from collections.abc import Sequence
from typing import Any

from .request import PushReport, PushRequest

__all__ = ["push_to_hub"]


def push_to_hub(
    artifact: Any,
    repo_id: str,
    *,
    private: bool | None = None,
    token: str | bool | None = None,
    revision: str | None = None,
    commit_message: str | None = None,
    commit_description: str | None = None,
    create_pr: bool = False,
    subfolder: str | os.PathLike[str] | None = None,
    config_name: str | None = None,
    split: str | None = None,
    evaluation: dict[str, Any] | None = None,
    tags: Sequence[str] | None = None,
    dry_run: bool = False,
) -> PushReport:
    """Send a tokenizer, a byte-level model, a folder of checkpoints or a stats dataset to the Hub, with its card.

    Args:
        artifact: The object, or the folder that it was saved to.
        repo_id: "owner/name", or a name under your own account. It is created if need be.
        private: Create the repository as private. If it exists and is public, nothing is sent.
        token: A token with write access. By default, `HF_TOKEN` or the one from `hf auth login`.
        revision: The branch to write to, created if need be, or an open pull request such as "refs/pr/1".
        commit_message, commit_description: The commit's subject and body.
        create_pr: Open a pull request against the branch instead of writing to it.
        subfolder: Where a tokenizer or model goes in a repository that holds several.
        config_name, split: Where a dataset goes in a repository that holds several.
        evaluation: Results for the card of a tokenizer or model, such as `evaluate` returns.
        tags: Further tags for the card.
        dry_run: Print what would be sent. Needs no token and no network.

    Returns:
        A report with `url` and `commits`, which prints as a list of the files.

    >>> from bytespan_hf import NgramLM
    >>> lm = NgramLM.fit(["one café, two cafés"], show_progress=False)
    >>> report = push_to_hub(lm, "me/byte-lm", dry_run=True)  # doctest: +ELLIPSIS
    Would push to the model repository me/byte-lm
    main:
      README.md ...
    """
    from .artifacts import push_artifact

    request = PushRequest(
        repo_id=repo_id,
        private=private,
        token=token,
        revision=revision or "main",
        commit_message=commit_message,
        commit_description=commit_description,
        create_pr=create_pr,
        subfolder=None if subfolder is None else os.fspath(subfolder).replace(os.sep, "/").rstrip("/") or None,
        config_name=config_name,
        split=None if split is None else str(split),
        evaluation=evaluation,
        tags=[tags] if isinstance(tags, str) else list(tags or ()),
        dry_run=dry_run,
    )
    report = push_artifact(artifact, request)
    if dry_run:
        print(report)
    return report
