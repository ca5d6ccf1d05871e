"""What a push can be asked to do, checked before any work."""

import os
import re
from collections.abc import Sequence
from typing import Any, TypedDict

from ..core.errors import ByteSpanError
from ..core.paths import PathLike


class PushOptions(TypedDict, total=False):
    """`push_to_hub` describes each of these."""

    private: bool | None
    token: str | bool | None
    revision: str | None
    commit_message: str | None
    commit_description: str | None
    create_pr: bool
    subfolder: PathLike | None
    config_name: str | None
    split: str | None
    evaluation: dict[str, Any] | None
    tags: Sequence[str] | None
    dry_run: bool


# Each name ends up in a URL, a path and a card.
_NAME = r"\w(?:[\w.+=@-]*[\w+])?"
_NAME_RULES = {
    "repo_id": (r"(?a)(?!.*(--|\.\.))(\w[\w.-]*/)?\w([\w.-]{0,94}\w)?", "'owner/name', after what to push"),
    "subfolder": (rf"{_NAME}(/{_NAME})*", "a relative path such as 'english/32k'"),
    "revision": (rf"(?!.*\.\.){_NAME}(/{_NAME})*", "a branch name such as 'v2', or a pull request such as 'refs/pr/1'"),
    "config_name": (r"(?!data$)\w[\w.-]*", "a name such as 'english' ('data' is reserved)"),
    "split": (r"(?!all$)\w+(\.\w+)*", "letters, digits and underscores, such as 'train' ('all' is reserved)"),
}


def check_name(option: str, value: Any) -> None:
    pattern, advice = _NAME_RULES[option]
    if not (isinstance(value, str) and re.fullmatch(pattern, value)):
        raise ByteSpanError(f"{option}={value!r:.100} cannot be used. Give {advice}.")


def checked(options: PushOptions) -> dict[str, Any]:
    """Every option, in its plain form. One that was not given is None."""
    known = dict.fromkeys(PushOptions.__annotations__)
    for name in options.keys() - known.keys():
        raise ByteSpanError(f"push_to_hub has no option {name!r}. It has: {', '.join(known)}.")
    plain: dict[str, Any] = known | options
    plain["revision"] = plain["revision"] or "main"
    plain["subfolder"] = str(plain["subfolder"] or "").replace(os.sep, "/").rstrip("/") or None
    plain["split"] = plain["split"] and str(plain["split"])
    plain["tags"] = [plain["tags"]] if isinstance(plain["tags"], str) else list(plain["tags"] or ())
    for name in _NAME_RULES:
        if plain.get(name) is not None:
            check_name(name, plain[name])
    if plain["private"] not in (True, False, None):
        raise ByteSpanError(f"private={plain['private']!r} cannot be used. Give True or False.")
    if plain["create_pr"] and plain["revision"].startswith("refs/pr/"):
        raise ByteSpanError(f"{plain['revision']} is a pull request already. Leave out create_pr to add to it.")
    return plain
