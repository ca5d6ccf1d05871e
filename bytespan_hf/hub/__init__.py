"""Sending tokenizers, models and stats datasets to the Hugging Face Hub."""

import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from typing_extensions import Unpack

from ..core.paths import PathLike
from ..lm.base import ByteLM
from .models import push_folder, saved_in
from .options import PushOptions
from .remote import PushReport, Remote

if TYPE_CHECKING:
    from datasets import Dataset, DatasetDict, IterableDataset
    from transformers import PreTrainedTokenizerFast


def push_to_hub(
    artifact: "PathLike | PreTrainedTokenizerFast | ByteLM | Dataset | DatasetDict | IterableDataset",
    repo_id: str,
    **options: Unpack[PushOptions],
) -> PushReport:
    """Send a tokenizer, a byte-level model, a folder of checkpoints or a stats dataset to the Hub, with its card.

    Args:
        artifact: The object, or the folder that it was saved to.
        repo_id: "owner/name", or a name under your own account. It is created if need be.
        **options: Any of the following.
        private: Create the repository as private. If it exists and is public, nothing is sent.
        token: A token with write access. By default, `HF_TOKEN` or the one from `hf auth login`.
        revision: The branch to write to, created if need be, or an open pull request such as "refs/pr/1".
        commit_message, commit_description: The commit's subject and body.
        create_pr: Open a pull request against the branch instead of writing to it.
        subfolder: Where a tokenizer or model goes in a repository that holds several.
        config_name, split: Where a dataset goes in a repository that holds several. By default the split is named after
            the files (test.parquet), the folder (validation/) or the split that the rows were loaded from, in that
            order, and is otherwise "train".
        evaluation: Results for the card of a tokenizer or model, such as `evaluate` returns.
        tags: Further tags for the card.
        dry_run: Print what would be sent. Needs no token and no network.

    Returns:
        A report with `url` and `commits`, which prints as a list of the files.

    Raises:
        ByteSpanError: If the artifact is not whole, an option does not apply to it, or the Hub refuses the push.

    >>> from bytespan_hf import NgramLM
    >>> lm = NgramLM.fit(["one café, two cafés"], show_progress=False)
    >>> report = push_to_hub(lm, "me/byte-lm", dry_run=True)  # doctest: +ELLIPSIS
    Would push to the model repository me/byte-lm
    main:
      README.md ...
    """
    remote = Remote(repo_id, options)
    if isinstance(artifact, str | os.PathLike):
        artifact = Path(artifact).expanduser()
    with tempfile.TemporaryDirectory() as scratch:
        if isinstance(artifact, ByteLM) or getattr(artifact, "is_fast", False) is True:
            artifact.save_pretrained(scratch)  # type: ignore[union-attr]
            artifact = Path(scratch)
        if isinstance(artifact, Path) and saved_in(artifact):
            push_folder(artifact, remote, Path(scratch))
        else:
            from .stats import push_stats  # It imports datasets, which is slow.

            push_stats(artifact, remote)
    report = PushReport(remote.repo_id, remote.repo_type, remote.commits, bool(options.get("dry_run")))
    if report.dry_run:
        print(report)
    return report
