"""A small Hugging Face Hub on loopback, for the real clients to talk to.

The clients read their settings when they are imported, so they must run in a process of their own. Either

    @against_hub
    def test_something(hub, tmp_path):  # Runs in one shared worker process. Other fixtures must pickle.
        ...

or, for a script:

    with StandInHub(tmp_path) as hub:
        subprocess.run([sys.executable, "script.py"], env=os.environ | hub.environment)

The token in that environment belongs to the user "me". The stand-in is also the clients' HTTP proxy, and refuses
whatever is meant for another host, such as the dataset viewer, so that no request can leave this machine.
"""

import contextlib
import functools
import hashlib
import inspect
import multiprocessing
import os
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from http.server import ThreadingHTTPServer
from importlib import import_module
from pathlib import Path
from unittest import mock

from stand_in_routes import LIMITS, TOKEN, WINDOW_SECONDS, Commit, Handler


class StandInHub:
    """`before_request` sees each "METHOD /path", and may raise Refusal, or ConnectionError to drop the connection.

    `before_reply` sees it once it has taken effect, so a ConnectionError there loses only the answer.
    `limits` are the real Hub's until a test lowers them. Within `skipping_waits()`, sleeping only moves their clock.
    Under `against_hub`, `cleanup` is an ExitStack that ends with the test.
    """

    def __init__(self, home):
        self.lock = threading.RLock()
        self.reset()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.hub = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        proxies = {"http_proxy": self.url, "https_proxy": self.url, "all_proxy": self.url, "no_proxy": ""}
        folders = {"HF_HOME": "", "HF_HUB_CACHE": "hub", "HF_DATASETS_CACHE": "datasets", "HF_TOKEN_PATH": "token"}
        self.environment = {
            "HF_ENDPOINT": self.url,
            "HF_TOKEN": TOKEN,
            "HF_HUB_OFFLINE": "0",
            "HF_HUB_DISABLE_XET": "1",
            "HF_HUB_DISABLE_TELEMETRY": "1",
            "HF_UPDATE_DOWNLOAD_COUNTS": "0",
            **{name: str(Path(home, "huggingface", folder)) for name, folder in folders.items()},
            **proxies,
            **{name.upper(): value for name, value in proxies.items()},
        }

    def reset(self):
        self.repos, self.large_files, self.parts = {}, {}, {}
        self.requests, self.other_hosts = [], set()
        self.before_request = self.before_reply = lambda request: None
        self.limits, self.waits = dict(LIMITS), []
        # What names the objects of its repositories.
        self.git_hash = hashlib.sha1
        # How often each large file came in whole, and each quota was refused.
        self.arrivals, self.refusals = Counter(), Counter()
        self._spent, self._started = Counter(), time.monotonic()

    def spend(self, quota):
        """Count one use. If the quota is spent, the seconds until its next window."""
        window, into = divmod(time.monotonic() - self._started + sum(self.waits), WINDOW_SECONDS[quota])
        self._spent[quota, window] += 1
        if self._spent[quota, window] <= self.limits[quota]:
            return None
        self.refusals[quota] += 1
        return WINDOW_SECONDS[quota] - into

    def skipping_waits(self):
        return mock.patch("time.sleep", self.waits.append)

    def files(self, name, revision="main", kind="model"):
        return self.repos[kind, name].at(revision).files

    def edit(self, name, files, kind="model"):
        """Commit to main, as someone would on the website."""
        refs = self.repos[kind, name].refs
        refs["main"] = Commit("Edit", refs["main"].files | files, refs["main"])

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self._server.shutdown()
        self._server.server_close()


def against_hub(test):
    """Run a test in the worker process, in a new working directory, with an empty stand-in as its `hub` argument."""

    @functools.wraps(test)
    def forward(**fixtures):
        _worker()[0].submit(_run, test.__module__, test.__name__, fixtures).result()

    parameters = inspect.signature(test).parameters
    forward.__signature__ = inspect.Signature([parameters[name] for name in parameters if name != "hub"])
    return forward


@functools.cache
def _worker():
    home = tempfile.TemporaryDirectory()
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (home.name,)), home


def _start(home):
    global _hub
    assert "huggingface_hub" not in sys.modules, "The clients were imported before their settings were made."
    _hub = StandInHub(home).__enter__()
    os.environ.update(_hub.environment)


def _run(module, name, fixtures):
    _hub.reset()
    # It remembers listings by repository name, and tests reuse names.
    import_module("huggingface_hub").HfFileSystem.clear_instance_cache()
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        cleanup.callback(os.chdir, os.getcwd())
        os.chdir(folder)
        _hub.cleanup = cleanup
        try:
            inspect.unwrap(getattr(import_module(module), name))(hub=_hub, **fixtures)
        except BaseException as error:
            # Not every exception pickles. The traceback travels as text.
            raise AssertionError(f"{type(error).__name__}: {error}") from error
