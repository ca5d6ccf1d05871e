"""The Hub clients' errors: which are worth another try and after how long, and what to say of the others."""

import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from email.utils import parsedate_to_datetime
from itertools import count
from typing import Any, TypeVar

from huggingface_hub.errors import OfflineModeIsEnabled

from ..core.errors import ByteSpanError
from ..core.output import printable

Result = TypeVar("Result")

# The quota of commits is hourly, so its wait must fit.
RATE_LIMIT_SECONDS = 3 * 3600
OUTAGE_SECONDS = 600
CONFLICT_ATTEMPTS = 5
_LONGEST_PAUSE = 60
_UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}


def with_retries(call: Callable[[], Result], *, connected: bool = True) -> Result:
    """The call's result, or its last error. It must be safe to repeat even if an attempt that failed took effect.

    Until the Hub has answered once (`connected`), a network error is more likely a wrong setup than an outage.
    """
    waited = {RATE_LIMIT_SECONDS: 0.0, OUTAGE_SECONDS: 0.0}
    conflicts = 0
    attempts = count()
    while True:
        try:
            return call()
        except ByteSpanError:
            raise
        except Exception as error:
            status = http_status(error)
            may_pass = is_retryable(status) if status else connected and is_network_error(error)
            if not may_pass:
                raise
            pause = max(_asked_wait(error), min(2 ** next(attempts), _LONGEST_PAUSE))
            patience = RATE_LIMIT_SECONDS if status == 429 else OUTAGE_SECONDS
            waited[patience] += pause
            conflicts += status in CONFLICTS
            if waited[patience] > patience or conflicts == CONFLICT_ATTEMPTS:
                raise
            cause = f"The Hub answered HTTP {status}" if status else "The connection to the Hub failed"
            logging.getLogger(__name__).warning("%s. Trying again in %.0f s.", cause, pause)
        time.sleep(pause)


def _asked_wait(error: Exception) -> float:
    """In seconds. Quotas of requests are told in headers; those of actions, such as commits, only in words."""
    headers, waits = http_headers(error), []
    spent = re.search(r"\br\s*=\s*0\s*;\s*t\s*=\s*(\d+)", headers.get("RateLimit", ""))
    if spent:
        waits.append(float(spent[1]))
    words = re.search(rf"retry this action in \D*(\d+) ({'|'.join(_UNITS)})", reason_for(error))
    if words:
        waits.append(float(words[1]) * _UNITS[words[2]])
    after = headers.get("Retry-After", "").strip()
    if after:
        try:
            waits.append(float(after) if after.isdecimal() else parsedate_to_datetime(after).timestamp() - time.time())
        except ValueError:
            waits.append(_LONGEST_PAUSE)
    # The Hub rounds down.
    return max(waits) + 1 if waits else 0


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
    response = _response(error)
    if response is not None:
        return int(response.status_code)
    for cause in _chain(error):
        match = _XET_STATUS.search(str(cause))
        if match:
            return int(match[1])
    return None


def http_headers(error: BaseException) -> Mapping[str, str]:
    return getattr(_response(error), "headers", {})


def is_retryable(status: int) -> bool:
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
    causes = list(_chain(error))
    status = http_status(error)
    reason = reason_for(error)
    if any(isinstance(cause, OfflineModeIsEnabled) for cause in causes):
        return "Offline mode is on, so nothing can be pushed. Unset HF_HUB_OFFLINE."
    if status == 401:
        return f"The Hub did not accept the token for {repo_id} ({reason}). {LOG_IN}"
    if status == 403:
        return (
            f"The Hub denied writing to {repo_id} ({reason}). Check the owner's name and that the token has write "
            "access there, or propose the change with create_pr=True (--create-pr)."
        )
    if status and is_retryable(status):
        return f"The Hub could not take the push to {repo_id} just now (HTTP {status}: {reason}). {_AGAIN}"
    if status:
        return f"The Hub refused the push to {repo_id} (HTTP {status}: {reason}). Correct that and push again."
    if is_network_error(error):
        return f"The connection to the Hub failed while pushing to {repo_id}. Check the network. {_AGAIN}"
    # Large-file transfers report in these types, with no status.
    if type(error) in (RuntimeError, ValueError):
        return f"The push to {repo_id} stopped ({reason}). {_AGAIN}"
    return None
