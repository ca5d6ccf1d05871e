"""Outlasting the Hub's refusals. Its client gives up within a minute, and does not repeat a commit at all."""

import logging
import re
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from ..core.errors import ByteSpanError
from ..core.output import printable

LOG_IN = "Run `hf auth login`, set HF_TOKEN or pass token=, with a token that has write access."
_DENIED = "Check the owner's name and that the token has write access there, or use create_pr (--create-pr)."
_AGAIN = "Check the network, and run the same push again: large files that arrived are not sent twice."
# The quota of commits is hourly, so its wait must fit.
_RATE_LIMIT_SECONDS, _OUTAGE_SECONDS = 3 * 3600, 600
_SECONDS = {"": 1, "minute": 60, "hour": 3600, "day": 86400}
# By name, since the client has changed its HTTP library. A busy Hub sends a web page where the client expects JSON.
_NETWORK_ERRORS = {"ConnectionError", "Timeout", "ChunkedEncodingError", "TransportError", "JSONDecodeError"}


def with_retries(call: Callable[[], Any], repo_id: str, connected: bool = True) -> Any:
    """The call must be safe to repeat even if an attempt that failed took effect.

    Until the Hub has answered once (`connected`), a network error is more likely a wrong setup than an outage.
    """
    waited: Counter[int] = Counter()
    backoff = 1
    while True:
        try:
            return call()
        except (ByteSpanError, Warning):
            raise
        except Exception as error:
            status, reason, asked_wait = _diagnose(error)
            may_pass = status >= 500 or status in (408, 409, 412, 429) or (connected and reason == "no connection")
            patience = _RATE_LIMIT_SECONDS if status == 429 else _OUTAGE_SECONDS
            pause, backoff = max(asked_wait, backoff), min(2 * backoff, 60)
            waited[patience] += pause
            if not may_pass or waited[patience] > patience:
                advice = _AGAIN if may_pass or not status else "Correct that and push again."
                advice = {401: LOG_IN, 403: _DENIED}.get(status, advice)
                raise ByteSpanError(f"The push to {repo_id} stopped ({reason}). {advice}") from error
        logging.getLogger(__name__).warning("The push has paused (%s). Trying again in %d s.", reason, pause)
        time.sleep(pause)


def _diagnose(error: BaseException) -> tuple[int, str, int]:
    """The HTTP status or 0, the reason in words, and the seconds that the Hub asks us to wait."""
    while getattr(error, "response", None) is None and error.__cause__ and not _is_network_error(error):
        error = error.__cause__
    response = getattr(error, "response", None)
    reason = printable(" ".join(str(getattr(error, "server_message", None) or error).split())).rstrip(".")
    if response is None:
        # Xet transfers run in Rust, and name a status only in their text.
        status = re.search(r"HTTP status \w+ error \((\d{3})", reason)
        return int(status[1]) if status else 0, "no connection" if _is_network_error(error) else reason, 0
    # Quotas of requests are told in headers, and those of commits in words. The Hub rounds down.
    told = f"{reason} {response.headers.get('RateLimit')} after={response.headers.get('Retry-After')}"
    waits = re.findall(r"(?:retry this action in \D*|r=0;\s*t=|after=)(\d+) ?(minute|hour|day|)", told)
    longest = max((int(number) * _SECONDS[unit] + 1 for number, unit in waits), default=0)
    return response.status_code, f"HTTP {response.status_code}: {reason}", longest


def _is_network_error(error: BaseException) -> bool:
    return any(kind.__name__ in _NETWORK_ERRORS for kind in type(error).__mro__)
