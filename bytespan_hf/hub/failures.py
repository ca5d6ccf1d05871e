"""The Hub clients' errors, as messages that say what to do."""

from collections.abc import Iterator
from contextlib import contextmanager

from huggingface_hub.errors import OfflineModeIsEnabled

from ..core.errors import ByteSpanError
from ..core.output import printable

LOG_IN = "Run `hf auth login`, set HF_TOKEN or pass token=, with a token that has write access."
_AGAIN = "Your local files are unchanged. Run the same push again: large files that arrived are not sent twice."
# huggingface_hub has changed its HTTP library between releases, so these are matched by name.
_NETWORK_ERRORS = {"ConnectionError", "TimeoutError", "Timeout", "ChunkedEncodingError", "TransportError"}


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def http_status(error: BaseException) -> int | None:
    statuses = (getattr(getattr(cause, "response", None), "status_code", None) for cause in _chain(error))
    return next(filter(None, statuses), None)


@contextmanager
def explained(repo_id: str) -> Iterator[None]:
    try:
        yield
    except ByteSpanError:
        raise
    except Exception as error:
        message = _explain(error, repo_id)
        if message is None:
            raise
        raise ByteSpanError(message) from error


def _explain(error: Exception, repo_id: str) -> str | None:
    causes, status = list(_chain(error)), http_status(error)
    reason = next(filter(None, (getattr(cause, "server_message", None) for cause in causes)), None) or str(error)
    reason = printable(" ".join(reason.split())).rstrip(".")
    if any(isinstance(cause, OfflineModeIsEnabled) for cause in causes):
        return "Offline mode is on, so nothing can be pushed. Unset HF_HUB_OFFLINE."
    if status == 401:
        return f"The Hub did not accept the token for {repo_id} ({reason}). {LOG_IN}"
    if status == 403:
        return (
            f"The Hub denied writing to {repo_id} ({reason}). Check the owner's name and that the token has write "
            "access there, or propose the change with create_pr=True (--create-pr)."
        )
    if status and (status >= 500 or status in (408, 409, 412, 429)):
        return f"The Hub could not take the push to {repo_id} just now (HTTP {status}: {reason}). {_AGAIN}"
    if status:
        return f"The Hub refused the push to {repo_id} (HTTP {status}: {reason}). Correct that and push again."
    if any(kind.__name__ in _NETWORK_ERRORS for cause in causes for kind in type(cause).__mro__):
        return f"The connection to the Hub failed while pushing to {repo_id}. Check the network. {_AGAIN}"
    # Large-file transfers report in these types, with no status.
    if type(error) in (RuntimeError, ValueError):
        return f"The push to {repo_id} stopped ({reason}). {_AGAIN}"
    return None
