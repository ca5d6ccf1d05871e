"""Where a stored model is: a local folder or a Hub repository."""

import os
import posixpath
import re
from dataclasses import dataclass, field
from pathlib import Path

from ..core.downloads import optional_file
from ..core.errors import ByteSpanError
from ..core.inputs import protect_artifact
from ..core.output import printable
from ..core.paths import could_be_hub_name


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
            protect_artifact(Path(self.name, self.subfolder))
            path = Path(self.name, self.subfolder, filename)
            return path if path.is_file() else None

        from huggingface_hub import constants, errors

        try:
            found = optional_file(self.name, posixpath.join(self.subfolder, filename), self.revision, self.token)
        except ByteSpanError as error:
            if filename == "config.json":
                raise self._unreachable(f"t{str(error)[1:].rstrip('.')}") from error
            raise
        except errors.RevisionNotFoundError as error:
            raise self._unreachable(f"the Hub has no revision {self.revision!r} of it") from error
        except errors.RepositoryNotFoundError as error:
            raise self._unreachable("the Hub has no such model that you may read") from error
        except (errors.HfHubHTTPError, errors.HFValidationError) as error:
            raise self._unreachable(f"the Hub says: {printable(str(error))}") from error
        if found is None and filename == "config.json" and constants.HF_HUB_OFFLINE:
            raise self._unreachable("the Hub cannot be reached")
        return found

    def fetch(self, filename: str) -> Path:
        path = self.find(filename)
        if path is None:
            raise ByteSpanError(
                f"{self} has no {printable(filename)}. Give the folder that holds the model; "
                f"for one inside a Hub repository, use subfolder= (--subfolder).{self.branch_advice}"
            )
        return path

    @property
    def branch_advice(self) -> str:
        """For a file that is missing. Training runs are often published with one branch for each checkpoint."""
        return "" if self.is_local or self.revision else " If it is on another branch, give revision= (--revision)."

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
