"""train, count, threshold and demo. The other commands are tested with what they wrap."""

import json
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from bytespan_hf import ByteSpanTrainer
from bytespan_hf.core.parallel import imap, stop_if_abandoned


@pytest.fixture(autouse=True)
def in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(folder):
    return json.loads(Path(folder, "tokenizer.json").read_bytes())


def test_several_sizes_from_one_pass_with_a_summary(run_cli, texts):
    Path("a.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in [*texts, None, ""]))
    result = run_cli("train", "a.jsonl", "--vocab-size", 1000, "--vocab-size", 1500, "--output", "out")
    assert f"Counted {len(texts)} documents" in result.out
    assert "Skipped 2 null or empty rows" in result.out
    assert result.err.count("Reading: 0") == 1
    for size in (1000, 1500):
        expected = ByteSpanTrainer(size, show_progress=False).train_from_iterator(texts)
        assert saved(f"out/{size}")["model"]["vocab"] == expected.get_vocab()


def test_options_are_the_trainers(run_cli, stats):
    stats.to_parquet("stats.parquet")
    settings = {"method": "seeding", "signal": "entropy", "margin": 0.1, "seed_fraction": 0.9, "max_token_length": 6}
    settings |= {"vocab_size": 1000, "continuing_subword_prefix": "@@", "eos_token": "<e>", "threshold_percentile": 40}
    options = [part for name, value in settings.items() for part in (f"--{name.replace('_', '-')}", value)]
    result = run_cli(
        "train", "stats.parquet", "-qo", "out", "--special-tokens", "<pad>", "--add-prefix-space", *options
    )
    assert (result.code, result.err) == (0, "")
    expected = ByteSpanTrainer(special_tokens=["<pad>"], add_prefix_space=True, show_progress=False, **settings)
    assert saved("out") == json.loads(expected.train_from_dataset(stats).backend_tokenizer.to_str())


@pytest.mark.parametrize("method", ["pruning", "incremental"])
def test_a_job_array_gives_the_single_process_file(run_cli, stats, method):
    for index in range(3):
        stats.shard(3, index).to_parquet(f"stats/{index}.parquet")
    shared = ["--method", method, "-q"]
    threshold = run_cli("threshold", "stats", "-q").out.strip()
    for index in range(3):
        run_cli("count", f"stats/{index}.parquet", "-o", f"counts/{index}.counts", "--threshold", threshold, *shared)
    for source, output in (("counts", "folder"), ("counts/*.counts", "glob"), ("stats", "whole")):
        assert run_cli("train", source, "-o", output, "--vocab-size", 850, *shared).code == 0
    assert len({Path(name, "tokenizer.json").read_bytes() for name in ("folder", "glob", "whole")}) == 1


def test_mistakes_end_in_one_message_and_write_nothing(run_cli, stats):
    Path("empty.txt").touch()
    Path("file").write_text("text")
    Path("cut.counts").write_bytes(b"\x10")
    for index in range(2):
        stats.shard(2, index).to_parquet(f"{index}.parquet")
        run_cli("count", f"{index}.parquet", "-qo", f"{index}.counts")
    for arguments, message in (
        (["empty.txt"], "corpus is empty"),
        (["missing.txt"], "missing.txt"),
        (["file", "--vocab-size", 100], "minimum with these settings is 515"),
        (["file", "--method", "bpe"], "Choose one of"),
        (["file", "--signal", "mine"], "cannot supply"),
        (["0.counts", "1.counts"], "Find one threshold"),
        (["0.counts", "file"], "file is not a counts file"),
        (["0.counts", "--constraint", "global"], "made with constraint='combined'"),
        (["cut.counts"], "cut.counts is damaged"),
    ):
        result = run_cli("train", *arguments, "-qo", "out")
        assert (result.code, result.err.count("\n")) == (1, 1)
        assert message in result.err
        assert not Path("out").exists()
    # The output is checked before the input is even looked for.
    assert "file/out" in run_cli("train", "missing.txt", "-o", "file/out").err


def test_the_demo_ends_with_bytespan_beside_bpe(run_cli, texts, monkeypatch):
    monkeypatch.setattr("bytespan_hf.corpus.sample.python_documentation", lambda: texts)
    result = run_cli("demo", "--vocab-size", 1500, "--quiet")
    held_out = len(texts[::10])
    assert f"{held_out} of {held_out} held-out documents decode back exactly" in result.out
    rows = [line.split()[:2] for line in result.out.splitlines() if "1,500 " in line]
    assert rows[-4:-1] == [["ByteSpan", "1,500"], ["BPE", "1,500"], ["BPE-WP", "1,500"]]


def test_help_and_import_load_nothing_heavy():
    code = "import sys, bytespan_hf.cli as cli; cli.app(['--help'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "train-lm" in loaded
    assert not {"torch", "transformers", "datasets", "numba", "ray", "matplotlib"} & set(loaded)


def test_ctrl_c_ends_the_workers_in_the_middle_of_an_item(request):
    # A shell's background jobs start with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    stopped = []

    def endless(item):
        if item == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        try:
            for _ in range(6000):
                stop_if_abandoned()
                threading.Event().wait(0.01)
        except BaseException:
            stopped.append(item)
            raise

    def items():
        yield from (0, 1)
        threading.Event().wait(60)

    with pytest.raises(KeyboardInterrupt):
        list(imap(endless, items(), 2))
    assert 0 in stopped
