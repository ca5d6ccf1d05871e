"""Nothing of a call is left behind, however it ends."""

import gc
import itertools
import signal
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

from bytespan_hf import ByteSpanError, ByteSpanTrainer, NgramLM, score_dataset

LINE = b"a line of plain words, and more of them\n"


@pytest.fixture
def threads_started():
    """Those that have started since, and are still alive. The garbage collector may not end them."""
    before = set(threading.enumerate())
    gc.disable()
    yield lambda: set(threading.enumerate()) - before
    gc.enable()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", LINE * 3000 + b"\xff" + LINE * 100_000),
        ("a.jsonl", b'{"text": "a b"}\n' * 100_000 + b"{broken\n" + b'{"text": "a b"}\n' * 400_000),
    ],
    ids=["text", "jsonl"],
)
@pytest.mark.parametrize("call", ["train", "count_files"])
def test_no_thread_outlives_a_refused_file(tmp_path, threads_started, name, content, call):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ByteSpanError) as refusal:
        getattr(ByteSpanTrainer(600, num_threads=3), call)(tmp_path / name)
    assert name in str(refusal.value) and not threads_started()


@pytest.mark.parametrize(("report", "error"), [(0, KeyboardInterrupt), (2, RuntimeError), (12, KeyboardInterrupt)])
def test_no_thread_outlives_an_error_or_ctrl_c_at_any_stage(monkeypatch, threads_started, report, error):
    """The error comes from the terminal, as progress is reported."""
    writes = itertools.count()

    def write(text):
        if "stage" in text and next(writes) == report:
            raise error

    monkeypatch.setattr(sys, "stderr", SimpleNamespace(write=write, flush=lambda: None))
    trainer = ByteSpanTrainer(600, num_threads=3, progress_format="json")
    with pytest.raises(error) as caught:
        trainer.train_from_iterator([LINE.decode() * 9000] * 30)
    assert caught.traceback and not threads_started()


def test_no_thread_outlives_scoring_that_cannot_write(monkeypatch, threads_started, tmp_path):
    lm = NgramLM.fit(["a line"], show_progress=False)
    monkeypatch.setattr("pyarrow.parquet.ParquetWriter.write_table", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError) as caught:
        score_dataset([LINE.decode() * 9000] * 30, lm, output=tmp_path, num_threads=3, show_progress=False)
    assert caught.traceback and not threads_started()


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
def test_sigterm_cleans_up_as_ctrl_c_does(tmp_path, monkeypatch):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    options = ["--score-all", "--progress-format", "json", "-o", tmp_path / "out"]
    command = [sys.executable, "-m", "bytespan_hf", "train", "-", *options]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        # A pipe holds little, so the command is copying its input by the time that this returns.
        process.stdin.write(LINE * 200_000)
        process.send_signal(signal.SIGTERM)
        process.stdin.close()
        assert process.wait(60) == 128 + signal.SIGTERM
    assert list(tmp_path.rglob("*")) == [scratch]
