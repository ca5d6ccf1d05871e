"""One repository on the Hub, written to in whole commits. Every request that a push makes starts here."""

import tempfile
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, HfApi, get_token
from huggingface_hub.errors import RepositoryNotFoundError

from .. import __version__
from ..core.errors import ByteSpanError, warn
from .changes import COMMIT_FILES, Changes, Plan, Snapshot
from .failures import LOG_IN, explained
from .request import Commit, PushReport, PushRequest
from .retries import patiently


class EmptyRemote:
    """The repository of a dry run, which starts with no files and takes only their names."""

    def __init__(self, request: PushRequest, repo_type: str) -> None:
        self.request, self.repo_type, self.repo_id = request, repo_type, request.repo_id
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
    """Making one checks the token and the repository's visibility, and creates the repository and the branch."""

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
        self._open_repository()
        if request.revision != "main" and not request.to_pull_request:
            if not request.create_pr:
                self._ask(self._api.create_branch, branch=request.revision, exist_ok=True)
            elif request.revision not in [branch.name for branch in self._ask(self._api.list_repo_refs).branches]:
                raise self._no_such_branch()

    def _ask(self, method: Callable[..., Any], **options: Any) -> Any:
        """Call a method of the client on this repository."""
        return self._patiently(partial(method, self.repo_id, repo_type=self.repo_type, **options))

    def _patiently(self, call: Callable[[], Any], connected: bool = True) -> Any:
        with explained(self.repo_id, self._pull_request):
            return patiently(call, connected=connected)

    def _open_repository(self) -> None:
        def find() -> Any:
            if "/" not in self.repo_id:
                self.repo_id = f"{self._api.whoami()['name']}/{self.repo_id}"
            try:
                return self._api.repo_info(self.repo_id, repo_type=self.repo_type)
            except RepositoryNotFoundError:
                return None

        info = self._patiently(find, connected=False)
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
        entries = self._patiently(lambda: list(self._api.list_repo_tree(self.repo_id, **options)))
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

        commit: Commit = self._patiently(attempt)
        return commit

    def _check_arrived(self, changes: Changes, sha: str) -> None:
        """The client leaves ignored files out of a commit, and says so only in its log."""
        after = self.snapshot(sha)
        if missing := [path for path in changes.add if not after.has(path)]:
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
    return (EmptyRemote if request.dry_run else Remote)(request, repo_type)


def warn_readme_kept(name: str) -> None:
    warn(
        f"{name} has been edited or was not written by bytespan_hf, so its text was kept. To replace it, delete it on "
        "the Hub and push again."
    )
