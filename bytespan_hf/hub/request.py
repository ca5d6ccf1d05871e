"""What a push was asked to do, checked before any work, and the report of what it did."""

import re
from dataclasses import dataclass, field
from typing import Any

from ..core.errors import ByteSpanError
from ..core.output import printable

# Each name ends up in a URL, a path and a card.
_NAME = r"\w(?:[\w.+=@-]*[\w+])?"
NAME_RULES = {
    "subfolder": (rf"{_NAME}(/{_NAME})*", "a relative path such as 'english/32k'"),
    "revision": (rf"(?!.*\.\.){_NAME}(/{_NAME})*", "a branch name such as 'v2', or a pull request such as 'refs/pr/1'"),
    "config_name": (r"(?!data$)\w[\w.-]*", "a name such as 'english' ('data' is reserved)"),
    "split": (r"(?!all$)\w+(\.\w+)*", "letters, digits and underscores, such as 'train' ('all' is reserved)"),
}


def check_name(option: str, value: Any) -> None:
    pattern, advice = NAME_RULES[option]
    if not (isinstance(value, str) and re.fullmatch(pattern, value)):
        raise ByteSpanError(f"{option}={value!r} cannot be used. Give {advice}.")


@dataclass(frozen=True)
class PushRequest:
    """The arguments of `push_to_hub`."""

    repo_id: str
    private: bool | None
    token: str | bool | None = field(repr=False)
    revision: str
    commit_message: str | None
    commit_description: str | None
    create_pr: bool
    subfolder: str | None
    config_name: str | None
    split: str | None
    evaluation: dict[str, Any] | None
    tags: list[str]
    dry_run: bool

    def __post_init__(self) -> None:
        from huggingface_hub.utils import validate_repo_id

        try:
            validate_repo_id(self.repo_id if isinstance(self.repo_id, str) else "")
        except ValueError as error:
            shown = repr(self.repo_id) if isinstance(self.repo_id, str) else f"A {type(self.repo_id).__name__}"
            raise ByteSpanError(
                f"{shown} is not a repository name. After what to push, give 'owner/name', made of letters, digits, "
                "'-', '_' and '.'."
            ) from error
        for option in NAME_RULES:
            if getattr(self, option) is not None:
                check_name(option, getattr(self, option))
        if self.private not in (True, False, None):
            raise ByteSpanError(f"private={self.private!r} cannot be used. Give True or False.")
        if self.create_pr and self.to_pull_request:
            raise ByteSpanError(f"{self.revision} is a pull request already. Leave out create_pr to add to it.")

    @property
    def to_pull_request(self) -> bool:
        return self.revision.startswith("refs/pr/")

    @property
    def card_revision(self) -> str | None:
        """The revision that a card's snippet names. A pull request's card should be right once it is merged."""
        return None if self.to_pull_request else self.revision

    def refuse(self, *options: str, kind: str, instead: str) -> None:
        """An option that does not apply is an error: ignoring it would put files where they were not meant to go."""
        for option in options:
            if getattr(self, option) is not None:
                raise ByteSpanError(f"{option} does not apply to {kind}. {instead}")


@dataclass(frozen=True)
class Commit:
    """One revision's files, with their sizes in bytes. If it held them all already, `changed` is False."""

    revision: str
    files: dict[str, int]
    deleted: list[str]
    url: str | None = None
    changed: bool = True


@dataclass(frozen=True)
class PushReport:
    """What was sent, or with `dry_run` what would be."""

    repo_id: str
    repo_type: str
    commits: list[Commit]
    dry_run: bool = False

    @property
    def url(self) -> str | None:
        """The last commit or its pull request. None after a dry run, or if a pull request had nothing to propose."""
        return self.commits[-1].url

    @property
    def changed(self) -> bool:
        return any(commit.changed for commit in self.commits)

    def __str__(self) -> str:
        place = f"the {self.repo_type} repository {self.repo_id}"
        if not self.changed:
            return f"Nothing changed: {place} already holds these files.\n{self.url or 'No pull request was opened.'}"
        lines = [f"{'Would push' if self.dry_run else 'Pushed'} to {place}"]
        for commit in self.commits:
            lines.append(f"{commit.revision}:{'' if commit.changed else ' (already there)'}")
            lines += [f"  {printable(path)}  ({size:,} bytes)" for path, size in sorted(commit.files.items())]
            lines += [f"  {printable(path)}  (deleted)" for path in commit.deleted]
        return "\n".join([*lines, self.url or "Nothing was sent."])
