import io
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings
from paths import corpus

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")


@pytest.fixture(scope="session")
def texts():
    """About 300 KB of English, in documents of a few paragraphs."""
    return corpus("english")


@pytest.fixture(scope="session")
def lm(texts):
    from bytespan_hf import NgramLM

    return NgramLM.fit(texts[::2], show_progress=False)


@pytest.fixture(scope="session")
def stats(texts, lm):
    from bytespan_hf import score_dataset

    return score_dataset(texts[1::2], lm, signals=["surprisal", "entropy"], show_progress=False)


@pytest.fixture(scope="session")
def tokenizer(stats):
    from bytespan_hf import ByteSpanTrainer

    return ByteSpanTrainer(vocab_size=2000, show_progress=False).train_from_dataset(stats)


@pytest.fixture(scope="session")
def run_cli():
    """Run a command in this process."""
    from bytespan_hf.cli import main

    def run(*arguments):
        out, err, code = io.StringIO(), io.StringIO(), 0
        with (
            redirect_stdout(out),
            redirect_stderr(err),
            mock.patch.object(sys, "argv", ["bytespan", *map(str, arguments)]),
        ):
            try:
                main()
            except SystemExit as stop:
                code = stop.code or 0
        return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())

    return run
