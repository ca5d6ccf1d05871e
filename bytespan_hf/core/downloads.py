"""Files of a Hub repository that may or may not be there."""

from pathlib import Path

from .errors import ByteSpanError
from .output import printable


def optional_file(
    repository: str, file: str, revision: str | None = None, token: str | bool | None = None
) -> Path | None:
    """A local copy, or None if the repository is known to have no such file. A failed download is an error."""
    from huggingface_hub import constants, errors, hf_hub_download, try_to_load_from_cache

    try:
        return Path(hf_hub_download(repository, file, revision=revision, token=token))
    except errors.LocalEntryNotFoundError as error:
        # The cache notes what the Hub has said to be absent. Whoever works offline says that it holds all there is.
        if constants.HF_HUB_OFFLINE or try_to_load_from_cache(repository, file, revision=revision) is not None:
            return None
        status = getattr(getattr(error.__cause__, "response", None), "status_code", None)
        # A mirror may not say what it is that it lacks.
        if status == 404:
            return None
        cause = f"answered HTTP {status}" if status else "cannot be reached"
        message = f"The Hub {cause} when asked for {repository}/{file}. Try again later."
        raise ByteSpanError(printable(message)) from error
    except errors.EntryNotFoundError:
        return None
