"""Where a stored model is: a local folder or a Hub repository."""

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..core.errors import ByteSpanError
from ..core.output import printable
from ..core.paths import could_be_hub_name

_BRANCHES_SHOWN = 8


@dataclass(frozen=True)
class Location:
    name: str
    subfolder: str = ""
    revision: str | None = None
    token: str | bool | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if os.path.isfile(self.name):
            raise ByteSpanError(f"{printable(self.name)} is a file. Give the folder that holds the model.")
        if self.is_local and self.revision is not None:
            raise ByteSpanError(f"{self} is a local folder and has no revisions. Give a checkpoint's own folder.")
        if not self.is_local and not could_be_hub_name(self.name):
            raise ByteSpanError(f"There is no folder {self.name!r}. Give a model's folder, or its name on the Hub.")

    @property
    def is_local(self) -> bool:
        return os.path.isdir(self.name)

    def find(self, filename: str) -> Path | None:
        """A local copy of one of the model's files, or None if it has no such file."""
        if self.is_local:
            path = Path(self.name, self.subfolder, filename)
            return path if path.is_file() else None

        from huggingface_hub import errors, hf_hub_download, try_to_load_from_cache

        try:
            return Path(
                hf_hub_download(
                    self.name, filename, subfolder=self.subfolder or None, revision=self.revision, token=self.token
                )
            )
        except errors.LocalEntryNotFoundError as error:
            # A busy Hub says nothing about the file. Taking it for absent could choose other byte ids.
            status = getattr(getattr(error.__cause__, "response", None), "status_code", None)
            stored = f"{self.subfolder}/{filename}" if self.subfolder else filename
            if status and try_to_load_from_cache(self.name, stored, revision=self.revision) is None:
                raise ByteSpanError(
                    f"The Hub answered HTTP {status} when asked for {self}/{printable(filename)}. Try again later."
                ) from error
            # Offline, the cache cannot tell an absent file from one that was never fetched.
            if filename != "config.json":
                return None
            raise self._unreachable("the Hub cannot be reached") from error
        except errors.EntryNotFoundError:
            return None
        except errors.RevisionNotFoundError as error:
            raise self._unreachable(f"the Hub has no revision {self.revision!r} of it") from error
        except errors.RepositoryNotFoundError as error:
            raise self._unreachable("the Hub has no such model that you may read") from error
        except (errors.HfHubHTTPError, errors.HFValidationError) as error:
            raise self._unreachable(f"the Hub says: {printable(str(error))}") from error

    def fetch(self, filename: str) -> Path:
        path = self.find(filename)
        if path is None:
            self.refuse_if_on_branches(filename)
            raise ByteSpanError(
                f"{self} has no {printable(filename)}. Give the folder that holds the model; "
                "for one inside a Hub repository, use subfolder= (--subfolder)."
            )
        return path

    def refuse_if_on_branches(self, filename: str) -> None:
        """For a file that is missing. Training runs are often published with one branch for each checkpoint."""
        if self.is_local or self.revision is not None:
            return
        from huggingface_hub import list_repo_refs

        try:
            branches = sorted(branch.name for branch in list_repo_refs(self.name, token=self.token).branches)
            branches.remove("main")
            has_file = bool(branches) and replace(self, revision=branches[-1]).find(filename) is not None
        except Exception:  # This is only advice, and the caller has an error of its own to raise.
            return
        if has_file:
            shown = ", ".join(branches[:_BRANCHES_SHOWN]) + (", ..." if len(branches) > _BRANCHES_SHOWN else "")
            raise ByteSpanError(
                f"{self} has no {filename} on its main branch, but it has other branches: {printable(shown)}. "
                "Choose one with revision= (--revision)."
            )

    def origin(self) -> dict[str, str]:
        """What a card may say: nothing for a local path."""
        facts = {"name": self.name, "subfolder": self.subfolder, "revision": self.revision}
        return {} if self.is_local else {key: value for key, value in facts.items() if value}

    def __str__(self) -> str:
        return printable(f"{self.name}/{self.subfolder}" if self.subfolder else self.name)

    def _unreachable(self, reason: str) -> ByteSpanError:
        return ByteSpanError(
            f"There is no folder {self.name!r}, and {reason}. Check the name; a private model needs `hf auth login`."
        )


def find_checkpoints(folder: Path) -> dict[int, Path]:
    """A run's checkpoints by step, oldest first. A checkpoint gets its name only once it is whole."""
    matches = (re.fullmatch(r"checkpoint-([0-9]+)", path.name) for path in folder.glob("*/") if path.is_dir())
    return dict(sorted((int(match[1]), folder / match[0]) for match in matches if match))
