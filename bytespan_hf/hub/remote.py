"""One repository on the Hub, and the report of what was committed to it. Every request of a push starts here."""

import copy
import hashlib
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi, constants, get_token

from .. import __version__
from ..core.errors import ByteSpanError
from ..core.output import printable
from .options import PushOptions, check_name, checked
from .retries import LOG_IN, with_retries

# The Hub advises no more files than this in a commit.
COMMIT_FILES = 100
Operation = CommitOperationAdd | CommitOperationDelete


@dataclass
class Commit:
    """One revision's files, with their sizes in bytes. If it held them all already, `changed` is False."""

    revision: str
    files: dict[str, int]
    deleted: list[str]
    changed: bool = True
    url: str | None = None


@dataclass(frozen=True)
class PushReport:
    """What was sent, or with `dry_run` what would be."""

    repo_id: str
    repo_type: str
    commits: list[Commit]
    dry_run: bool

    @property
    def url(self) -> str | None:
        """The last commit or its pull request. None after a dry run, or if a pull request had nothing to propose."""
        return self.commits[-1].url

    def __str__(self) -> str:
        place = f"the {self.repo_type} repository {self.repo_id}"
        if not any(commit.changed for commit in self.commits):
            return f"Nothing changed: {place} already holds these files.\n{self.url or 'No pull request was opened.'}"
        lines = [f"{'Would push' if self.dry_run else 'Pushed'} to {place}"]
        for commit in self.commits:
            lines.append(f"{commit.revision}:{'' if commit.changed else ' (already there)'}")
            lines += [f"  {printable(path)}  ({size:,} bytes)" for path, size in sorted(commit.files.items())]
            lines += [f"  {printable(path)}  (deleted)" for path in commit.deleted]
        return "\n".join([*lines, self.url or "Nothing was sent."])


class Remote:
    """Makes no request until it is opened. In a dry run it makes none at all, and holds no files."""

    def __init__(self, repo_id: str, options: PushOptions) -> None:
        check_name("repo_id", repo_id)
        self.repo_id, self.options = repo_id, checked(options)
        self.revision: str = self.options["revision"]
        # Whether the next commit is to open a pull request, which then becomes the revision.
        self.proposing = bool(self.options["create_pr"])
        # The commit that was last looked at, and its listing by path.
        self._sha = ""
        self.files: dict[str, Any] = {}
        self.commits: list[Commit] = []

    def refuse(self, kind: str, *options: str, instead: str) -> None:
        """An option that does not apply is an error: ignoring it would put files where they were not meant to go."""
        for option in options:
            if self.options[option] is not None:
                raise ByteSpanError(f"{option} does not apply to {kind}. {instead}")

    def open(self, repo_type: str) -> None:
        """Create the repository and the branch if need be. Refuses a public repository for a private push."""
        self.repo_type = repo_type
        if self.options["dry_run"]:
            return
        if constants.HF_HUB_OFFLINE:
            raise ByteSpanError("Offline mode is on, so nothing can be pushed. Unset HF_HUB_OFFLINE.")
        token = get_token() if self.options["token"] in (None, True) else self.options["token"]
        token = token.strip() if isinstance(token, str) else ""
        if not (token and token.isascii() and token.isprintable()):
            raise ByteSpanError(f"Pushing needs a Hugging Face token, and no usable one was found. {LOG_IN}")
        self._api = HfApi(token=token, library_name="bytespan_hf", library_version=__version__)
        if "/" not in self.repo_id:
            self.repo_id = f"{with_retries(self._api.whoami, self.repo_id, connected=False)['name']}/{self.repo_id}"
        if not self._ask(self._api.repo_exists, connected=False):
            self._ask(self._api.create_repo, private=self.options["private"], exist_ok=True)
        info = self._ask(self._api.repo_info)
        self.repo_id = info.id  # It may have been renamed.
        if self.options["private"] and not info.private:
            raise ByteSpanError(
                f"{self.repo_id} exists and is public, so nothing was sent. Make it private in its settings on the "
                "Hub, or push to another name, or leave out private=True (--private) to publish."
            )
        if self.revision != "main" and not self.in_pull_request:
            self._ask(self._api.create_branch, branch=self.revision, exist_ok=True)
        self._look_at(self.revision)

    @property
    def in_pull_request(self) -> bool:
        return self.proposing or self.revision.startswith("refs/pr/")

    def takes_at_once(self, files: int) -> bool:
        return files <= COMMIT_FILES

    def read(self, path: str) -> bytes:
        """A file's content, which is empty if it is not there."""
        if path not in self.files:
            return b""
        with tempfile.TemporaryDirectory() as cache:
            file = self._ask(self._api.hf_hub_download, filename=path, revision=self._sha, cache_dir=cache)
            return Path(file).read_bytes()

    def upload(self, additions: list[CommitOperationAdd]) -> None:
        """Send the large files, and free their memory. They are in no revision until a commit names them."""
        if not self.options["dry_run"]:
            # Under the repository's own .gitignore, the client would leave files out in silence.
            upload = partial(self._api.preupload_lfs_files, gitignore_content="# Nothing")
            self._ask(upload, additions=additions, revision=self.revision, create_pr=self.proposing)

    def commit(self, plan: Callable[[], list[Operation]], message: str, own_branch: str | None = None) -> None:
        """Carry out the plan in its order, in as many commits as it needs, on the revision or on a branch of its own.

        Each attempt plans anew: someone else may have committed, or only the answer to the last may have been lost.
        """
        if self.options["dry_run"]:
            self.commits.append(self._summary(plan(), own_branch or self.revision))
            return
        if own_branch:
            first = self._ask(self._api.list_repo_commits)[-1].commit_id
            self._ask(self._api.create_branch, branch=own_branch, revision=first, exist_ok=True)
        earlier_requests = self._pull_requests()
        sent: list[Operation] = []
        summaries: list[Commit] = []

        def commit_some() -> bool:
            if sent:
                self._adopt_lost_request(earlier_requests, sent)
            self._look_at(own_branch or self.revision)
            operations = plan()
            summaries.append(self._summary(operations, own_branch or self.revision))
            # The client commits each object only once.
            pending = [copy.copy(operation) for operation in operations if self._would_change(operation)]
            if pending:
                sent[:] = pending[:COMMIT_FILES]
                self._send(sent, message, own_branch or self.revision)
            return len(pending) > COMMIT_FILES

        try:
            while with_retries(commit_some, self.repo_id):
                pass
        except ByteSpanError as error:
            if self.revision == self.options["revision"]:
                raise
            raise ByteSpanError(f"{error} To finish its pull request, give revision={self.revision!r}.") from error
        home = f"{self._api.endpoint}/{'datasets/' if self.repo_type == 'dataset' else ''}{self.repo_id}"
        page = f"discussions/{self.revision.rpartition('/')[2]}" if self.in_pull_request else f"commit/{self._sha}"
        self.commits.append(replace(summaries[0], changed=bool(sent), url=None if self.proposing else f"{home}/{page}"))

    def _adopt_lost_request(self, earlier_requests: set[str], sent: list[Operation]) -> None:
        """A new pull request that holds what we sent is ours, although the Hub's answer never came."""
        for opened in self._pull_requests() - earlier_requests:
            self._look_at(opened)
            if not any(map(self._would_change, sent)):
                self.revision, self.proposing = opened, False

    def _send(self, operations: list[Operation], message: str, revision: str) -> None:
        self.upload([operation for operation in operations if isinstance(operation, CommitOperationAdd)])
        info = self._api.create_commit(
            self.repo_id,
            operations,
            commit_message=message,
            commit_description=self.options["commit_description"],
            repo_type=self.repo_type,
            revision=revision,
            create_pr=self.proposing,
            # Older clients refuse the longer names of SHA-256.
            parent_commit=self._sha[:40],
        )
        self._sha = info.oid
        if info.pr_revision and self.proposing:
            self.revision, self.proposing = info.pr_revision, False

    def _would_change(self, operation: Operation) -> bool:
        """The client's own test knows nothing of files that were uploaded ahead, nor in older versions of SHA-256."""
        there = self.files.get(operation.path_in_repo)
        if isinstance(operation, CommitOperationDelete):
            return there is not None
        if there is None:
            return True
        if there.lfs:
            return bool(there.lfs.sha256 != operation.upload_info.sha256.hex())
        with operation.as_file() as file:
            blob = b"blob %d\0%b" % (operation.upload_info.size, file.read())
        return there.blob_id not in (hashlib.sha1(blob).hexdigest(), hashlib.sha256(blob).hexdigest())

    def _summary(self, operations: list[Operation], revision: str) -> Commit:
        sizes = {op.path_in_repo: op.upload_info.size for op in operations if isinstance(op, CommitOperationAdd)}
        deleted = [op.path_in_repo for op in operations if op.path_in_repo not in sizes]
        return Commit(f"pull request against {revision}" if self.proposing else revision, sizes, deleted)

    def _look_at(self, revision: str) -> None:
        def listing(repo_id: str, **options: Any) -> list[Any]:
            return list(self._api.list_repo_tree(repo_id, revision=self._sha, recursive=True, **options))

        self._sha = self._ask(self._api.repo_info, revision=revision).sha
        self.files = {entry.path: entry for entry in self._ask(listing) if hasattr(entry, "blob_id")}

    def _pull_requests(self) -> set[str]:
        """While we have yet to learn of our own, those that it could be."""
        if not self.proposing:
            return set()
        return {ref.ref for ref in self._ask(self._api.list_repo_refs, include_pull_requests=True).pull_requests}

    def _ask(self, method: Callable[..., Any], connected: bool = True, **options: Any) -> Any:
        """Call a method of the client on this repository."""
        return with_retries(partial(method, self.repo_id, repo_type=self.repo_type, **options), self.repo_id, connected)
