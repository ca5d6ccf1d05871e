"""Trying a request again, for as long as the Hub's answer makes that worthwhile."""

import logging
import re
import time
from collections.abc import Callable
from email.utils import parsedate_to_datetime
from itertools import count
from typing import TypeVar

from ..core.errors import ByteSpanError
from .failures import CONFLICTS, http_headers, http_status, is_network_error, is_passing, reason_for

Result = TypeVar("Result")

# The quota of commits is hourly, so its wait must fit.
RATE_LIMIT_SECONDS = 3 * 3600
OUTAGE_SECONDS = 600
CONFLICT_ATTEMPTS = 5
_LONGEST_PAUSE = 60
_UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}


def patiently(call: Callable[[], Result], *, connected: bool = True) -> Result:
    """The call's result, or its last error. It must be safe to repeat even if an attempt that failed took effect.

    Until the Hub has answered once (`connected`), a network error is more likely a wrong setup than an outage.
    """
    waited, conflicts, attempts = {RATE_LIMIT_SECONDS: 0.0, OUTAGE_SECONDS: 0.0}, 0, count()
    while True:
        try:
            return call()
        except ByteSpanError:
            raise
        except Exception as error:
            status = http_status(error)
            if not (is_passing(status) if status else connected and is_network_error(error)):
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
    if spent := re.search(r"\br\s*=\s*0\s*;\s*t\s*=\s*(\d+)", headers.get("RateLimit", "")):
        waits.append(float(spent[1]))
    if words := re.search(rf"retry this action in \D*(\d+) ({'|'.join(_UNITS)})", reason_for(error)):
        waits.append(float(words[1]) * _UNITS[words[2]])
    if after := headers.get("Retry-After", "").strip():
        try:
            waits.append(float(after) if after.isdecimal() else parsedate_to_datetime(after).timestamp() - time.time())
        except ValueError:
            waits.append(_LONGEST_PAUSE)
    # The Hub rounds down.
    return max(waits) + 1 if waits else 0
