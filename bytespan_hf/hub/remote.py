"""One repository on the Hub, written to in whole commits. Every request that a push makes starts here."""

import copy
import hashlib
import tempfile
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi, get_token
from huggingface_hub.errors import RepositoryNotFoundError

from .. import __version__
from ..core.errors import ByteSpanError, warn
from .request import Commit, PushReport, PushRequest
from .retries import LOG_IN, explained, with_retries

# The Hub advises no more files than this in a commit, and takes no more entries than this in a folder.
COMMIT_FILES = 100
FOLDER_ENTRIES = 10_000


@dataclass(frozen=True)
class Snapshot:
    """A revision as it stands before a commit. `read` gives None for a file that is not there."""

    # Each path's hash: SHA-256 for a large file, and git's own for any other.
    files: dict[str, str]
    read: Callable[[str], bytes | None]
    sha: str | None = None

    def holds(self, addition: CommitOperationAdd) -> bool:
        there = self.files.get(addition.path_in_repo)
        if there is None or len(there) == 64:
            return there is not None and there == addition.upload_info.sha256.hex()
        with addition.as_file() as file:
            blob = b"blob %d\0%b" % (addition.upload_info.size, file.read())
        return there == hashlib.sha1(blob, usedforsecurity=False).hexdigest()

    def has(self, path: str) -> bool:
        return any(file.startswith(path) for file in self.files) if path.endswith("/") else path in self.files


@dataclass
class Changes:
    """A path to delete that ends in "/" is a folder."""

    add: dict[str, bytes | Path | CommitOperationAdd] = field(default_factory=dict)
    delete: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.add) + len(self.delete)

    def operations(self, snapshot: Snapshot) -> list[CommitOperationAdd | CommitOperationDelete]:
        """Only those that would change something."""
        additions = (_addition(path, content) for path, content in self.add.items())
        return [
            *(addition for addition in additions if not snapshot.holds(addition)),
            *(CommitOperationDelete(path) for path in self.delete if snapshot.has(path)),
        ]

    def summary(self, revision: str, url: str | None = None, changed: bool = True) -> Commit:
        return Commit(revision, {path: _size(content) for path, content in self.add.items()}, self.delete, url, changed)


Plan = Callable[[Snapshot], Changes]


def _addition(path: str, content: bytes | Path | CommitOperationAdd) -> CommitOperationAdd:
    if not isinstance(content, CommitOperationAdd):
        return CommitOperationAdd(path, content)
    # It was uploaded before its place was known, and the client commits each object only once.
    placed = copy.copy(content)
    placed.path_in_repo = path
    return placed


def _size(content: bytes | Path | CommitOperationAdd) -> int:
    if isinstance(content, CommitOperationAdd):
        return content.upload_info.size
    return len(content) if isinstance(content, bytes) else content.stat().st_size


class EmptyRemote:
    """The repository of a dry run, which starts with no files and takes only their names."""

    def __init__(self, request: PushRequest, repo_type: str) -> None:
        self.request = request
        self.repo_type = repo_type
        self.repo_id = request.repo_id
        self.commits: list[Commit] = []
        self._names: dict[str, dict[str, str]] = defaultdict(dict)

    def report(self) -> PushReport:
        return PushReport(self.repo_id, self.repo_type, self.commits, self.request.dry_run)

    def snapshot(self, revision: str) -> Snapshot:
        return Snapshot(self._names[revision], lambda path: None)

    def send_ahead(self, additions: list[CommitOperationAdd]) -> None:
        """Upload large files for a later commit. They may then be deleted."""

    def commit(self, plan: Plan, message: str, own_branch: str | None = None) -> bool:
        """Commit to the requested revision, or to a branch that shares no files with it. False if nothing changed."""
        revision = own_branch or self.request.revision
        changes = plan(self.snapshot(revision))
        self._names[revision] |= dict.fromkeys(changes.add, "")
        if changes:
            self.commits.append(changes.summary(self._label(revision)))
        return bool(changes)

    def _label(self, revision: str) -> str:
        return f"pull request against {revision}" if self.request.create_pr else revision


class Remote(EmptyRemote):
    """A repository on the Hub. It must be opened before anything is committed."""

    def __init__(self, request: PushRequest, repo_type: str) -> None:
        super().__init__(request, repo_type)
        token = get_token() if request.token in (None, True) else request.token
        if not (isinstance(token, str) and token.strip()):
            raise ByteSpanError(f"Pushing to {self.repo_id} needs a Hugging Face token, and none was found. {LOG_IN}")
        if not (token.strip().isascii() and token.strip().isprintable()):
            raise ByteSpanError(f"The token holds characters that no token has. {LOG_IN}")
        self._api = HfApi(token=token.strip(), library_name="bytespan_hf", library_version=__version__)
        # The one that this push has opened, such as "refs/pr/1".
        self._pull_request: str | None = None

    def open(self) -> None:
        """Create the repository and the branch if need be. Refuses a public repository for a private push."""
        request = self.request
        self._open_repository()
        if request.revision != "main" and not request.to_pull_request:
            if not request.create_pr:
                self._ask(self._api.create_branch, branch=request.revision, exist_ok=True)
            elif request.revision not in [branch.name for branch in self._ask(self._api.list_repo_refs).branches]:
                raise self._no_such_branch()

    def _ask(self, method: Callable[..., Any], **options: Any) -> Any:
        """Call a method of the client on this repository."""
        return self._with_retries(partial(method, self.repo_id, repo_type=self.repo_type, **options))

    def _with_retries(self, call: Callable[[], Any], connected: bool = True) -> Any:
        with explained(self.repo_id, self._pull_request):
            return with_retries(call, connected=connected)

    def _open_repository(self) -> None:
        def find() -> Any:
            if "/" not in self.repo_id:
                self.repo_id = f"{self._api.whoami()['name']}/{self.repo_id}"
            try:
                return self._api.repo_info(self.repo_id, repo_type=self.repo_type)
            except RepositoryNotFoundError:
                return None

        info = self._with_retries(find, connected=False)
        if info is None:
            if self.request.create_pr and self.request.revision != "main":
                raise self._no_such_branch()
            self._ask(self._api.create_repo, private=self.request.private, exist_ok=True)
            info = self._ask(self._api.repo_info)
        self.repo_id = info.id  # It may have been renamed.
        if self.request.private and not info.private:
            raise ByteSpanError(
                f"{self.repo_id} exists and is public, so nothing was sent. Make it private in its settings on the "
                "Hub, or push to another name, or leave out private=True (--private) to publish."
            )

    def _no_such_branch(self) -> ByteSpanError:
        return ByteSpanError(
            f"{self.repo_id} has no branch {self.request.revision!r} to open a pull request against, so nothing was "
            "sent. Leave out revision (--revision) to propose it for main, or create_pr (--create-pr) to make the "
            "branch."
        )

    def snapshot(self, revision: str) -> Snapshot:
        sha = self._ask(self._api.repo_info, revision=revision).sha
        options: dict[str, Any] = {"repo_type": self.repo_type, "revision": sha, "recursive": True}
        entries = self._with_retries(lambda: list(self._api.list_repo_tree(self.repo_id, **options)))
        files = {e.path: e.lfs.sha256 if e.lfs else e.blob_id for e in entries if hasattr(e, "blob_id")}

        def read(path: str) -> bytes | None:
            if path not in files:
                return None
            with tempfile.TemporaryDirectory() as cache:
                file = self._ask(self._api.hf_hub_download, filename=path, revision=sha, cache_dir=cache)
                return Path(file).read_bytes()

        return Snapshot(files, read, sha)

    def send_ahead(self, additions: list[CommitOperationAdd]) -> None:
        options = {"revision": self.request.revision, "create_pr": self.request.create_pr}
        self._ask(self._api.preupload_lfs_files, additions=additions, **options)
        for addition in additions:
            # The client empties this once it has uploaded the file. One that the Hub wants inline stays, and is small.
            if isinstance(addition.path_or_fileobj, str):
                addition.path_or_fileobj = Path(addition.path_or_fileobj).read_bytes()

    def commit(self, plan: Plan, message: str, own_branch: str | None = None) -> bool:
        if own_branch:
            self._open_empty_branch(own_branch)
        commit = self._commit(plan, message, own_branch)
        if commit.files or commit.deleted:
            self.commits.append(commit)
        return commit.changed

    @cached_property
    def _root(self) -> Snapshot:
        return self.snapshot(self._ask(self._api.list_repo_commits)[-1].commit_id)

    def _open_empty_branch(self, branch: str) -> None:
        """A branch must start from a commit, and once history has been squashed even the first one holds files."""
        self._ask(self._api.create_branch, branch=branch, revision=self._root.sha, exist_ok=True)
        inherited = sorted({"".join(path.partition("/")[:2]) for path in self._root.files} - {".gitattributes"})
        if inherited and self._ask(self._api.repo_info, revision=branch).sha == self._root.sha:
            for first in range(0, len(inherited), COMMIT_FILES):
                self._delete(inherited[first : first + COMMIT_FILES], branch)

    def _delete(self, paths: list[str], branch: str) -> None:
        self._commit(lambda _: Changes(delete=paths), "Start from no files", branch)

    def _commit(self, plan: Plan, message: str, own_branch: str | None) -> Commit:
        """Each attempt plans anew: someone else may have committed, or only the answer to the last may be lost."""
        tried: list[Changes] = []
        others = self._pull_requests() if self._proposing else []

        def attempt() -> Commit:
            if tried and self._proposing:
                opened = (ref for ref in self._pull_requests() if ref not in others)
                self._pull_request = next((ref for ref in opened if not tried[-1].operations(self.snapshot(ref))), None)
            revision = own_branch or self._pull_request or self.request.revision
            snapshot = self.snapshot(revision)
            changes = plan(snapshot)
            operations = changes.operations(snapshot)
            if not operations:
                done = tried[-1] if tried else changes
                return self._summary(done, revision, snapshot.sha, changed=bool(tried))
            tried.append(changes)
            info = self._api.create_commit(
                self.repo_id,
                operations,
                commit_message=message,
                commit_description=self.request.commit_description,
                repo_type=self.repo_type,
                revision=revision,
                create_pr=self._proposing,
                parent_commit=snapshot.sha,
            )
            self._pull_request = info.pr_revision or self._pull_request
            if ".gitignore" in snapshot.files:
                self._check_arrived(changes, info.oid)
            return self._summary(changes, revision, info.oid, changed=info.oid != snapshot.sha)

        commit: Commit = self._with_retries(attempt)
        return commit

    def _check_arrived(self, changes: Changes, sha: str) -> None:
        """The client leaves ignored files out of a commit, and says so only in its log."""
        after = self.snapshot(sha)
        missing = [path for path in changes.add if not after.has(path)]
        if missing:
            raise ByteSpanError(
                f"The .gitignore of {self.repo_id} kept {missing[0]} out, so the push is not whole. "
                "Remove that rule on the Hub, and push again."
            )

    @property
    def _proposing(self) -> bool:
        """Whether the next commit is to open a pull request."""
        return self.request.create_pr and self._pull_request is None

    def _pull_requests(self) -> list[str]:
        return [ref.ref for ref in self._ask(self._api.list_repo_refs, include_pull_requests=True).pull_requests]

    def _summary(self, changes: Changes, revision: str, sha: str | None, changed: bool) -> Commit:
        home = f"{self._api.endpoint}/{'datasets/' if self.repo_type == 'dataset' else ''}{self.repo_id}"
        if self._pull_request:
            url = f"{home}/discussions/{self._pull_request.rpartition('/')[2]}"
            return changes.summary(self._pull_request, url, changed)
        return changes.summary(self._label(revision), None if self._proposing else f"{home}/commit/{sha}", changed)


def open_remote(request: PushRequest, repo_type: str) -> EmptyRemote:
    if request.dry_run:
        return EmptyRemote(request, repo_type)
    remote = Remote(request, repo_type)
    remote.open()
    return remote


def warn_readme_kept(name: str) -> None:
    warn(
        f"{name} has been edited or was not written by bytespan_hf, so its text was kept. To replace it, delete it on "
        "the Hub and push again."
    )
