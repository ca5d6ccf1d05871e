"""Output never replaces an input or removes what is not ours, and a folder has one writer."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from bytespan_hf import (
    ByteSpanError,
    ByteSpanTrainer,
    TransformerLM,
    audit,
    export,
    read_files,
    score_dataset,
    score_files,
    tokenize_files,
)
from bytespan_hf.evaluation import compare, write_report


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch, texts, tokenizer, lm):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    Path("data/rows.json").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts[:20]))
    Path("data/rows.csv").write_text("text\n" + "".join(f"The row number {number}\n" for number in range(20)))
    Path("a.txt").write_text(texts[21], "utf-8")
    tokenizer.save_pretrained("tok")
    lm.save_pretrained("lm")


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(run_cli, command, message="is one of the inputs"):
    before = snapshot()
    result = run_cli(*command.split())
    assert result.code == 1 and message in result.err, result.err
    assert not result.out and snapshot() == before


@pytest.mark.parametrize(
    "command",
    [
        "count data/rows.json --threshold 1 -o data/rows.json",
        "count data --threshold 1 -o data/rows.json",
        "count data/*.json --threshold 1 -o data/rows.json",
        "count --group a=a.txt --group b=data --threshold 1 -o data/rows.csv",
        "count a.txt --lm lm --threshold 1 -o lm/model.safetensors",
        "audit tok data/rows.csv -o data/rows.csv",
        "audit tok data -o data/rows.csv",
        "evaluate tok --text data/rows.json -o data/rows.json",
        "evaluate tok --text a.txt --baselines data -o data/rows.csv",
        "evaluate tok --text a.txt --lm-text data -o data/rows.csv",
        "evaluate tok --text a.txt -o tok/tokenizer.json",
        "evaluate tok/tokenizer.json --text a.txt -o tok/tokenizer_config.json",
        "export tok --to tokenizers-1 -o tok",
        "export tok --to gguf -o tok/tokenizer_config.json",
        "export tok --to gguf --text data -o data/rows.json",
        "train a.txt --lm lm -o lm",
        "train a.txt --required-tokens tok -o tok",
        "train tok/tokenizer.json --format text -o tok",
        "train-lm lm/config.json --format text --preset tiny -o lm",
    ],
)
def test_no_command_writes_over_an_input(run_cli, command):
    assert_refused(run_cli, command)


def test_gold_files_and_archives_are_inputs(run_cli):
    Path("gold.csv").write_text("Word,Gold_standard_segmentation,Origin\nteapot,\"['tea', 'pot']\",x\n")
    assert_refused(run_cli, "evaluate tok --morphology gold.csv -o gold.csv")
    with tarfile.open("data.tar", "w") as archive:
        archive.add("a.txt")
    assert_refused(run_cli, "count data.tar --threshold 1 -o data.tar")


@pytest.mark.parametrize("other", ["./data/../a.txt", "~/a.txt", "soft", "hard", "folder/a.txt"])
def test_however_the_path_is_spelled(run_cli, monkeypatch, other):
    monkeypatch.setenv("HOME", os.getcwd())
    os.symlink("a.txt", "soft")
    os.link("a.txt", "hard")
    os.symlink("../a.txt", "data/link")
    os.symlink(os.getcwd(), "folder")
    before = Path("a.txt").read_bytes()
    for source, output in (("a.txt", other), (other, "a.txt"), (f"file://{os.getcwd()}/a.txt", other)):
        assert "is one of the inputs" in run_cli("count", source, "--threshold", 1, "-o", output).err
    assert Path("a.txt").read_bytes() == before


def test_standard_input_from_the_output_file():
    before = Path("a.txt").read_bytes()
    with open("a.txt") as file:
        command = [sys.executable, "-m", "bytespan_hf", "count", "-", "--threshold", "1", "-o", "a.txt"]
        assert "is one of the inputs" in subprocess.run(command, stdin=file, capture_output=True, text=True).stderr
    assert Path("a.txt").read_bytes() == before


def test_one_shards_counts_are_not_replaced_by_the_sum(run_cli):
    for number, file in enumerate(("a.txt", "data/rows.csv")):
        assert run_cli("count", file, "--threshold", 1, "-qo", f"counts/{number}.counts").code == 0
    assert_refused(run_cli, "count counts --threshold 1 -o counts/0.counts")
    assert_refused(run_cli, "count counts/0.counts counts/1.counts --threshold 1 -o counts/0.counts")


@pytest.mark.parametrize(
    "command",
    [
        "count data --threshold 1 -qo data/all.counts",
        "audit tok data -qo data/tokens.csv",
        "audit tok data -qo data/tokens.parquet",
        "evaluate tok --text data -qo data/scores.json",
        "evaluate tok --text data -qo data/scores.csv",
        "train data --vocab-size 600 -qo data/out",
    ],
)
def test_an_earlier_result_among_the_inputs_is_replaced_and_not_read(run_cli, command):
    for _ in range(2):
        result = run_cli(*command.split())
        assert result.code == 0, result.err
        assert "Read 2 files" in result.out or command.startswith("evaluate")


def test_no_function_writes_over_an_input(tokenizer):
    trainer = ByteSpanTrainer(600, threshold=1, show_progress=False)
    before = snapshot()
    calls = [
        lambda: trainer.count_files("data").save("data/rows.json"),
        lambda: audit(tokenizer, read_files("data")).save("data/rows.csv"),
        lambda: write_report("data/rows.json", compare({"ours": tokenizer}, read_files("data"))),
        lambda: export(tokenizer, "gguf", "a.txt", texts=read_files("a.txt")),
        lambda: trainer.train_to_folder("a.txt", "lm", "lm"),
        lambda: ByteSpanTrainer(2100, required_tokens=Path("tok")).train_to_folder("a.txt", "tok"),
    ]
    for call in calls:
        with pytest.raises(ByteSpanError, match="is one of the inputs"):
            call()
    assert snapshot() == before
    # A tokenizer that an earlier call loaded may be replaced.
    audit("tok", ["some text"])
    trainer.train_to_folder("a.txt", "tok")


def tokenize(**options):
    return tokenize_files("tok", "data/rows.json", "ids", show_progress=False, **{"shard_bytes": 2000} | options)


def test_resuming_replaces_only_our_own_shards():
    tokenize()
    for name in ["valid-000000.bin", "valid-000000.idx", "train-000900.bin", "train-000001.txt", "meta/notes.txt"]:
        Path("ids", name).write_text("theirs")
    before = snapshot()
    Path("ids/train-000001.bin").unlink()
    tokenize(shard_bytes=10**9)
    assert snapshot() == before


def test_a_shard_that_the_manifest_does_not_list_is_replaced_only_by_its_own_bytes():
    tokenize()
    whole = snapshot()
    manifest = json.loads(Path("ids/meta/manifest.json").read_bytes())
    run = manifest["runs"]["train"]
    last = Path("ids", run["parts"].pop()["shards"][0]["name"] + ".bin")
    del run["input_has_ended"]
    Path("ids/meta/manifest.json").write_text(json.dumps(manifest))
    last.write_text("theirs")
    with pytest.raises(ByteSpanError, match="is in the way"):
        tokenize()
    assert last.read_text() == "theirs"
    last.write_bytes(whole[last])
    tokenize()
    assert snapshot().keys() == whole.keys() and last.read_bytes() == whole[last]
    assert json.loads(Path("ids/meta/manifest.json").read_bytes()) == json.loads(whole[Path("ids/meta/manifest.json")])


@pytest.mark.parametrize("name", ["manifest.json", "UNFINISHED.json", "train-000000.parquet", "train-000000.bin"])
@pytest.mark.parametrize("command", ["tokenize tok a.txt -o theirs", "score a.txt -o theirs"])
def test_someone_elses_folder_is_left_alone(run_cli, command, name):
    Path("theirs").mkdir()
    Path("theirs", name).write_text('{"name": "an app"}')
    assert_refused(run_cli, command, "folder")
    message = run_cli(*command.split()).err.lower()
    assert "choose a" in message and "remove" not in message and "delete" not in message


def test_ids_do_not_finish_a_folder_that_is_partly_scored(run_cli):
    score_files("a.txt", "stats", "lm", show_progress=False)
    Path("stats/UNFINISHED.json").write_text('{"format_version": 1, "rows": 9}\n')
    assert_refused(run_cli, "tokenize tok a.txt -o stats", "already holds")


def test_another_runs_optimizer_is_kept(texts):
    def fit(steps):
        options = {"checkpoint_steps": 2, "show_progress": False, "max_steps": steps}
        TransformerLM.fit(texts[:9], preset="tiny", output="run", **options)

    fit(8)
    shutil.rmtree("run/checkpoint-8")
    Path("run/checkpoint-1").mkdir()
    Path("run/checkpoint-1/optimizer.safetensors").write_text("theirs")
    fit(8)
    kept = sorted(path.parent.name for path in Path("run").glob("*/optimizer.safetensors"))
    assert kept == ["checkpoint-1", "checkpoint-6", "checkpoint-8"]


@contextmanager
def run_that_waits_for_input(*arguments):
    os.mkfifo("pipe")
    command = [sys.executable, "-m", "bytespan_hf", *arguments, "pipe", "-o", "out"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process, open("pipe", "w"):
        try:
            yield
        finally:
            process.send_signal(signal.SIGKILL)
            process.wait()


def test_a_folder_has_one_writer_and_a_kill_leaves_no_lock(run_cli, texts):
    with run_that_waits_for_input("tokenize", "tok"):
        for command in (
            "tokenize tok a.txt",
            "score a.txt",
            "train a.txt",
            "train-lm a.txt --preset tiny",
            "export tok --to tokenizers-1",
        ):
            assert_refused(run_cli, f"{command} -o out", "Another run is writing to out")
        with pytest.raises(ByteSpanError, match="Another run"):
            score_dataset(texts[:2], "lm", output="out")
        # Jobs of an array share the folder above their own.
        assert run_cli("score", "a.txt", "--lm", "lm", "-qo", "other/1").code == 0
    assert run_cli("tokenize", "tok", "a.txt", "-qo", "out").code == 0
    assert sorted(os.listdir("out")) == ["meta", "train-000000.bin", "train-000000.idx"]


def test_jobs_and_ranks_that_share_a_folder_all_succeed(tokenizer):
    counts = ByteSpanTrainer(threshold=1, show_progress=False).count_files("a.txt")
    done = []

    def job(number):
        counts.save(f"counts/{number}.counts")
        score_files("a.txt", f"stats/{number}", "lm", show_progress=False)
        tokenizer.save_pretrained("tok")
        done.append(number)

    threads = [threading.Thread(target=job, args=[number]) for number in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(done) == len(os.listdir("counts")) == len(os.listdir("stats")) == len(os.listdir("tok")) == 4


def test_a_document_too_long_for_parquet_is_refused_before_scoring(monkeypatch, lm):
    monkeypatch.setattr("bytespan_hf.core.limits.MAX_SCORED_BYTES", 100)
    with pytest.raises(ByteSpanError, match="row 1: a document of 101 bytes"):
        score_dataset(["a" * 100, "a" * 101], lm, output="stats", show_progress=False)
    assert not Path("stats").exists()
