"""Reaching a Ray cluster, waiting for it, and getting our own errors back from it."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from typing import TypeVar

import ray

from .errors import ByteSpanError
from .libraries import explained

Result = TypeVar("Result")
SECONDS_FOR_A_NODE_TO_JOIN = 120


@contextmanager
def connected(address: str, show_progress: bool) -> Iterator[None]:
    """Join a running cluster for the length of a command."""
    with ExitStack() as stack:
        if not ray.is_initialized():
            if address == "local":
                raise ByteSpanError(
                    "ray_address (--ray-address) joins a running cluster. On one machine, leave it out."
                )
            fix = 'Give the address that `ray start --head` printed, or "auto" on one of its nodes.'
            with explained(f"Cannot reach a Ray cluster at {address!r}", fix):
                ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
            stack.callback(ray.shutdown)
            ray.data.DataContext.get_current().enable_progress_bars = show_progress
            logging.getLogger("ray.data").setLevel(logging.INFO if show_progress else logging.CRITICAL)
        stack.enter_context(our_errors())
        yield


@contextmanager
def our_errors() -> Iterator[None]:
    """Raise a worker's complaint about the input as it is, without the traceback that Ray wraps it in."""
    try:
        yield
    except (ray.exceptions.RayError, ray.exceptions.UserCodeException) as error:
        messages = re.findall(r"bytespan_hf\.[\w.]+Error: (.*)", str(error))
        if not messages:
            raise
        raise ByteSpanError(messages[-1]) from None


def capacity() -> dict[str, float]:
    """The resources that the cluster has, or that its autoscaler may add."""
    resources = dict(ray.cluster_resources())
    # Ray has no public way to ask this. Without it, we go by the nodes that are there.
    with suppress(Exception):
        from ray._private.state import state

        for name, most in (state.get_max_resources_from_cluster_config() or {}).items():
            resources[name] = max(resources.get(name, 0), most)
    return resources


class Watchdog:
    """Ends the wait for a job that the cluster has no node for. Ray itself would wait for ever."""

    def __init__(self, resource: str = "CPU") -> None:
        self._resource = resource
        self._last_possible = time.monotonic()

    def check(self) -> None:
        if capacity().get(self._resource, 0) >= 1:
            self._last_possible = time.monotonic()
        elif time.monotonic() - self._last_possible > SECONDS_FOR_A_NODE_TO_JOIN:
            raise ByteSpanError(
                f"For {SECONDS_FOR_A_NODE_TO_JOIN} s the Ray cluster has had no node with a {self._resource}, so it "
                "cannot run this job. Start a worker node, and run the job again."
            )


def with_watchdog(call: Callable[[], Result]) -> Result:
    """Make a call that waits for the cluster, with our own errors, for as long as the cluster could finish it."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    # Ray's wait cannot be interrupted, so it gets a thread that can be left behind.
    threading.Thread(target=run, daemon=True).start()
    watchdog = Watchdog()
    while not wait([outcome], timeout=1).done:
        watchdog.check()
    with our_errors():
        return outcome.result()
