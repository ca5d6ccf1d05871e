"""The help, and train, count, threshold and demo. The other commands are tested with what they wrap."""

import ast
import importlib
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from paths import ROOT, nodes_that_run

from bytespan_hf import ByteSpanTrainer, __version__, evaluate
from bytespan_hf.evaluation import train_baselines

COMMANDS = ["demo", "inspect", "train", "show", "evaluate", "audit", "compare-lm", "tokenize", "export", "push"]
COMMANDS += ["train-lm", "score", "threshold", "count"]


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
    # A bar is drawn again after a message, so only what stays on each line counts.
    lines = [line.rpartition("\r")[2] for line in result.err.split("\n")]
    assert sum(line.startswith("Counting words") for line in lines) == 1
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
    expected.train_from_dataset(stats).save_pretrained("expected")
    assert saved("out") == saved("expected")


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


def test_a_list_given_as_one_special_token_is_warned_of(run_cli, stats):
    stats.select(range(3)).to_parquet("stats.parquet")

    def messages(token):
        result = run_cli("count", "stats.parquet", "-qo", "out.counts", "--special-tokens", token)
        assert result.code == 0
        return result.err

    assert messages("<s>, </s>").endswith("repeat the option: --special-tokens '<s>' --special-tokens '</s>'\n")
    assert messages("[PAD],[UNK],[CLS]").startswith("warning: '[PAD],[UNK],[CLS]' is taken as one special token.")
    assert messages("<,>") == messages("<s>") == ""


def test_the_demo_shows_true_scores_beside_bpe(run_cli, texts, monkeypatch):
    monkeypatch.setattr("bytespan_hf.corpus.demo_text.python_library", lambda: texts)
    result = run_cli("demo", "--vocab-size", 1500, "--quiet", "-o", "kept")
    assert (result.code, result.err) == (0, "")
    held_out, training = texts[::10], [text for index, text in enumerate(texts) if index % 10]
    assert f"decode {len(held_out)} of {len(held_out)} held-out documents" in " ".join(result.out.split())
    cells = [re.split("  +", line) for line in result.out.splitlines() if re.search(r"  \d\.\d{3}\b", line)]
    rows = {name: rest for name, *rest in cells}
    assert list(rows) == ["BPE", "ByteSpan", "ByteSpan --no-prefix", "ByteSpan --superwords", "Two-stage BPE"]
    name, bpe = next(iter(train_baselines(training, 1500, stock=True).items()))
    assert f"The peer is {name}" in " ".join(result.out.split())
    scores = evaluate("kept", held_out, lm_texts=training, baseline=bpe)
    tokens, bits = (scores["change"][key]["value"] for key in ("tokens", "ngram_bits_per_byte"))
    assert rows["ByteSpan"][::2] == [f"{scores['tokens']:,}", f"{scores['ngram_bits_per_byte']:.3f}"]
    assert [float(cell[:-1]) / 100 for cell in rows["ByteSpan"][1::2]] == pytest.approx([tokens, bits], abs=0.001)
    # So small a vocabulary loses.
    assert f"Where we lose: ByteSpan has {tokens:.1%} more tokens than BPE." in " ".join(result.out.split())
    assert result.out.endswith("bytespan train corpus.txt --no-prefix --output my-tokenizer\n")


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_help_fits_80_columns_and_is_whole(run_cli, monkeypatch, name):
    monkeypatch.setenv("COLUMNS", "80")
    result = run_cli(*name.split(), "-h")
    assert result.code == 0 and result.out == run_cli(*name.split(), "--help").out
    assert max(map(len, result.out.splitlines())) <= 80
    assert not re.search(r"[a-z,]\.\.\.$", result.out, re.MULTILINE)
    if not name:
        assert (
            re.findall(r"^  (\S+)", result.out.partition("Commands:")[2].partition("\n\n")[0], re.MULTILINE) == COMMANDS
        )


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_in_the_help_parse(run_cli, name):
    section = run_cli(name, "-h").out.partition("Examples:\n")[2].partition("\n\n")[0]
    examples = [shlex.split(line) for line in section.replace("\\\n", "").splitlines()]
    assert examples
    for words in examples:
        assert words[:2] == ["bytespan", name]
        # An unknown option is refused before the help is shown.
        assert run_cli(*words[1:], "-h").code == 0
    assert run_cli(name, "--unknown", "-h").code == 2


def test_version(run_cli):
    assert vars(run_cli("--version")) == {"code": 0, "out": f"bytespan {__version__}\n", "err": ""}


@pytest.mark.parametrize("file", sorted((ROOT / "bytespan_hf" / "cli").glob("*.py")), ids=lambda file: file.stem)
def test_commands_import_only_public_names(file):
    # Errors and safe output are no part of the work, and the demo needs its text.
    allowed = [
        "core.errors",
        "core.inputs",
        "core.libraries",
        "core.memory",
        "core.output",
        *["corpus.demo_text"] * (file.stem == "demo"),
    ]
    for node in nodes_that_run(file):
        if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module not in allowed:
            assert node.module in (None, "evaluation", "evaluation.plots")
            module = importlib.import_module("." + (node.module or ""), "bytespan_hf")
            assert {alias.name for alias in node.names} <= {*module.__all__, "__version__", "evaluation", "plots"}


def test_help_and_import_load_nothing_heavy():
    # Early releases of typer import rich themselves.
    code = "import sys, typer; old = set(sys.modules); import bytespan_hf.cli as cli; "
    code += "cli.app(['--help'], standalone_mode=False); print(*set(sys.modules) - old)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "train-lm" in loaded
    heavy = {"numpy", "pyarrow", "rich", "torch", "transformers", "datasets", "numba", "ray", "matplotlib"}
    assert not heavy & set(loaded)
