"""The Hub clients' errors, as messages that say what to do."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from huggingface_hub.errors import OfflineModeIsEnabled

from ..core.errors import ByteSpanError
from ..core.output import printable

LOG_IN = "Run `hf auth login`, set HF_TOKEN or pass token=, with a token that has write access."
_AGAIN = "Your local files are unchanged. Run the same push again: large files that arrived are not sent twice."
# huggingface_hub has changed its HTTP library between releases, so these are matched by name.
_NETWORK_ERRORS = {"ConnectionError", "TimeoutError", "Timeout", "ChunkedEncodingError", "TransportError"}
# The client parses the answer about a card before it looks at the status, and a busy Hub answers with a web page.
_NETWORK_ERRORS.add("JSONDecodeError")
# Xet transfers run in Rust, and their errors name a status only in their text.
_XET_STATUS = re.compile(r"HTTP status (?:client|server) error \((\d{3})")
# Someone else committed first.
CONFLICTS = (409, 412)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _response(error: BaseException) -> Any:
    responses = (getattr(cause, "response", None) for cause in _chain(error))
    return next((response for response in responses if getattr(response, "status_code", None)), None)


def http_status(error: BaseException) -> int | None:
    if (response := _response(error)) is not None:
        return int(response.status_code)
    return next((int(match[1]) for cause in _chain(error) if (match := _XET_STATUS.search(str(cause)))), None)


def http_headers(error: BaseException) -> Mapping[str, str]:
    return getattr(_response(error), "headers", {})


def is_passing(status: int) -> bool:
    """Whether the same request may succeed later."""
    return status >= 500 or status in (408, 429, *CONFLICTS)


def is_network_error(error: BaseException) -> bool:
    kinds = {kind.__name__ for cause in _chain(error) for kind in type(cause).__mro__}
    return bool(kinds & _NETWORK_ERRORS) and OfflineModeIsEnabled.__name__ not in kinds


def reason_for(error: BaseException) -> str:
    reason = next(filter(None, (getattr(cause, "server_message", None) for cause in _chain(error))), None) or str(error)
    return printable(" ".join(reason.split())).rstrip(".")


@contextmanager
def explained(repo_id: str, pull_request: str | None = None) -> Iterator[None]:
    """`pull_request` is one that this push has opened and not finished."""
    try:
        yield
    except ByteSpanError:
        raise
    except Exception as error:
        message = _explain(error, repo_id)
        if message is None:
            raise
        if pull_request:
            message += f" To finish the pull request that it opened, give revision={pull_request!r} and no create_pr."
        raise ByteSpanError(message) from error


def _explain(error: Exception, repo_id: str) -> str | None:
    causes, status, reason = list(_chain(error)), http_status(error), reason_for(error)
    if any(isinstance(cause, OfflineModeIsEnabled) for cause in causes):
        return "Offline mode is on, so nothing can be pushed. Unset HF_HUB_OFFLINE."
    if status == 401:
        return f"The Hub did not accept the token for {repo_id} ({reason}). {LOG_IN}"
    if status == 403:
        return (
            f"The Hub denied writing to {repo_id} ({reason}). Check the owner's name and that the token has write "
            "access there, or propose the change with create_pr=True (--create-pr)."
        )
    if status and is_passing(status):
        return f"The Hub could not take the push to {repo_id} just now (HTTP {status}: {reason}). {_AGAIN}"
    if status:
        return f"The Hub refused the push to {repo_id} (HTTP {status}: {reason}). Correct that and push again."
    if is_network_error(error):
        return f"The connection to the Hub failed while pushing to {repo_id}. Check the network. {_AGAIN}"
    # Large-file transfers report in these types, with no status.
    if type(error) in (RuntimeError, ValueError):
        return f"The push to {repo_id} stopped ({reason}). {_AGAIN}"
    return None
