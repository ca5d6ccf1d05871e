"""One repository on the Hub, written to in whole commits. Every request that a push makes starts here."""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi, get_token
from huggingface_hub.errors import RepositoryNotFoundError

from .. import __version__
from ..core.errors import ByteSpanError
from .failures import LOG_IN, explained, http_status
from .request import Commit, PushReport, PushRequest

COMMIT_ATTEMPTS = 5


@dataclass(frozen=True)
class Snapshot:
    """A revision as it stands before a commit. `read` gives None for a file that is not there."""

    files: list[str]
    read: Callable[[str], bytes | None]
    sha: str | None = None


@dataclass
class Changes:
    add: dict[str, bytes | Path | CommitOperationAdd] = field(default_factory=dict)
    delete: list[str] = field(default_factory=list)

    def additions(self) -> list[CommitOperationAdd]:
        return [
            content if isinstance(content, CommitOperationAdd) else CommitOperationAdd(path, content)
            for path, content in self.add.items()
        ]

    def summary(self, revision: str, url: str | None = None) -> Commit:
        return Commit(revision, {path: _size(content) for path, content in self.add.items()}, self.delete, url)


def _size(content: bytes | Path | CommitOperationAdd) -> int:
    if isinstance(content, CommitOperationAdd):
        return content.upload_info.size
    return len(content) if isinstance(content, bytes) else content.stat().st_size


Plan = Callable[[Snapshot], Changes]


class EmptyRemote:
    """The repository of a dry run, which has no files and takes none."""

    def __init__(self, request: PushRequest, repo_type: str) -> None:
        self.request, self.repo_type, self.repo_id = request, repo_type, request.repo_id
        self.commits: list[Commit] = []

    def report(self) -> PushReport:
        return PushReport(self.repo_id, self.repo_type, self.commits)

    def snapshot(self, revision: str) -> Snapshot:
        return Snapshot([], lambda path: None)

    def send_ahead(self, path: str, file: Path) -> CommitOperationAdd:
        """Upload a large file for a later commit. The file may then be deleted."""
        return CommitOperationAdd(path, file)

    def commit(self, plan: Plan, message: str, own_branch: str | None = None) -> None:
        """Commit to the requested revision, or to a branch that shares no files with it."""
        revision = own_branch or self.request.revision
        label = f"pull request against {revision}" if self.request.create_pr else revision
        self.commits.append(plan(self.snapshot(revision)).summary(label))


class Remote(EmptyRemote):
    """Making one checks the token and the repository's visibility, and creates the repository and the branch."""

    def __init__(self, request: PushRequest, repo_type: str) -> None:
        super().__init__(request, repo_type)
        token = get_token() if request.token in (None, True) else request.token
        if not (isinstance(token, str) and token.strip()):
            raise ByteSpanError(f"Pushing to {self.repo_id} needs a Hugging Face token, and none was found. {LOG_IN}")
        if not (token.strip().isascii() and token.strip().isprintable()):
            raise ByteSpanError(f"The token holds characters that no token has. {LOG_IN}")
        self._api = HfApi(token=token.strip(), library_name="bytespan_hf", library_version=__version__)
        self._pull_request: tuple[str, str] | None = None
        with explained(self.repo_id):
            self._open_repository()
            if request.revision != "main" and not request.to_pull_request:
                self._api.create_branch(self.repo_id, branch=request.revision, repo_type=repo_type, exist_ok=True)

    def _open_repository(self) -> None:
        if "/" not in self.repo_id:
            self.repo_id = f"{self._api.whoami()['name']}/{self.repo_id}"
        try:
            info = self._api.repo_info(self.repo_id, repo_type=self.repo_type)
        except RepositoryNotFoundError:
            self._api.create_repo(self.repo_id, repo_type=self.repo_type, private=self.request.private, exist_ok=True)
            info = self._api.repo_info(self.repo_id, repo_type=self.repo_type)
        self.repo_id = info.id  # It may have been renamed.
        if self.request.private and not info.private:
            raise ByteSpanError(
                f"{self.repo_id} exists and is public, so nothing was sent. Make it private in its settings on the "
                "Hub, or push to another name, or leave out private=True (--private) to publish."
            )

    def snapshot(self, revision: str) -> Snapshot:
        with explained(self.repo_id):
            sha = self._api.repo_info(self.repo_id, repo_type=self.repo_type, revision=revision).sha
            files = self._api.list_repo_files(self.repo_id, repo_type=self.repo_type, revision=sha)

        def read(path: str) -> bytes | None:
            if path not in files:
                return None
            with explained(self.repo_id), tempfile.TemporaryDirectory() as cache:
                file = self._api.hf_hub_download(
                    self.repo_id, path, repo_type=self.repo_type, revision=sha, cache_dir=cache
                )
                return Path(file).read_bytes()

        return Snapshot(files, read, sha)

    def send_ahead(self, path: str, file: Path) -> CommitOperationAdd:
        addition = CommitOperationAdd(path, file)
        with explained(self.repo_id):
            self._api.preupload_lfs_files(
                self.repo_id,
                [addition],
                repo_type=self.repo_type,
                revision=self.request.revision,
                create_pr=self.request.create_pr,
            )
        # The client empties this once it has uploaded the file. One that the Hub wants inline stays, and is small.
        return CommitOperationAdd(path, file.read_bytes()) if addition.path_or_fileobj else addition

    def commit(self, plan: Plan, message: str, own_branch: str | None = None) -> None:
        with explained(self.repo_id):
            if own_branch:
                root = self._api.list_repo_commits(self.repo_id, repo_type=self.repo_type)[-1].commit_id
                self._api.create_branch(
                    self.repo_id, branch=own_branch, revision=root, repo_type=self.repo_type, exist_ok=True
                )
        revision = own_branch or (self._pull_request[0] if self._pull_request else self.request.revision)
        # A plan rests on what is in the repository. If someone else commits first, it is made again.
        for attempt in range(1, COMMIT_ATTEMPTS + 1):
            snapshot = self.snapshot(revision)
            changes = plan(snapshot)
            try:
                return self._create_commit(changes, message, revision, snapshot.sha)
            except ByteSpanError as error:
                if http_status(error) not in (409, 412) or attempt == COMMIT_ATTEMPTS:
                    raise

    def _create_commit(self, changes: Changes, message: str, revision: str, parent: str | None) -> None:
        with explained(self.repo_id):
            info = self._api.create_commit(
                self.repo_id,
                [*changes.additions(), *(CommitOperationDelete(path) for path in changes.delete)],
                commit_message=message,
                commit_description=self.request.commit_description,
                repo_type=self.repo_type,
                revision=revision,
                create_pr=self.request.create_pr and self._pull_request is None,
                parent_commit=parent,
            )
        if info.pr_url and info.pr_revision:
            self._pull_request = (info.pr_revision, info.pr_url)
        self.commits.append(changes.summary(*(self._pull_request or (revision, info.commit_url))))


def open_remote(request: PushRequest, repo_type: str) -> EmptyRemote:
    return (EmptyRemote if request.dry_run else Remote)(request, repo_type)


def warn_readme_kept(name: str) -> None:
    warnings.warn(
        f"{name} has been edited or was not written by bytespan_hf, so its text was kept. To replace it, delete it on "
        "the Hub and push again.",
        stacklevel=2,
    )
